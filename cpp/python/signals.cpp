// Ctrl-C during calls that run without the GIL.

#include "python/bindings.hpp"

namespace pkd::python {
namespace {

std::atomic<unsigned long> main_thread{0};
thread_local bool in_handler = false;

}  // namespace

void check_signals() {
  const GilHeld acquire;
  const Interrupt shield(nullptr);
  in_handler = true;
  const int failed = PyErr_CheckSignals();
  in_handler = false;
  if (failed) throw py::error_already_set();
}

void refuse_reentry() {
  if (in_handler)
    throw std::runtime_error(
        "pkdtree cannot be called from a signal handler that has interrupted it");
}

// Python runs signal handlers only there.
bool on_main_thread() { return PyThread_get_thread_ident() == main_thread; }

void bind_signals(py::module_& module) {
  module.def("set_main_thread", [](unsigned long ident) { main_thread = ident; });
}

}  // namespace pkd::python
