// What the engine must know of the process around it: signals, progress, threads and the
// floating-point mode.

#include <exception>
#include <stdexcept>
#include <string>
#include <utility>

#include "base/engine_name.hpp"
#include "base/team.hpp"
#include "base/threads.hpp"
#include "python/bindings.hpp"
#include "python/failure.hpp"

namespace pkd::python {
namespace {

std::atomic<unsigned long> main_thread{0};
thread_local bool in_handler = false;
PyObject* progress_callback = nullptr;  // a context variable, which is never freed

int note_main_thread(void* /*unused*/) {
  main_thread = PyThread_get_thread_ident();
  return 0;
}

// This replaces pybind11's translation in order to pause the collector. Inside an `except` block,
// Python makes an exception's object as soon as it is set, which could start a collection.
void set_python_error(std::exception_ptr thrown) {
  const CollectorPaused paused;
  try {
    std::rethrow_exception(std::move(thrown));
  } catch (py::error_already_set& error) {
    error.restore();
  } catch (const py::builtin_exception& error) {
    error.set_error();
  } catch (const Unsupported& error) {
    py::set_error(PyExc_NotImplementedError, error.what());
  } catch (const std::exception& error) {
    py::set_error(exception_type(failure_of(error)), error.what());
  }
}

}  // namespace

bool on_main_thread() { return PyThread_get_thread_ident() == main_thread; }

// Runs Python code that interrupts a call. It returns false if it has set an error.
template <class F>
void SignalPoll::run_handler(const F& f) {
  const Uninterrupted shield;
  in_handler = true;
  const bool fine = take_gil(f);
  in_handler = false;
  if (!fine) {
    const CollectorPaused paused;
    raised_ = std::make_exception_ptr(py::error_already_set());
  }
  rethrow_if_raised();
}

void refuse_inside_handler() {
  if (in_handler)
    throw std::runtime_error(
        "pkdtree cannot be called from a signal handler or a progress callback that has "
        "interrupted it");
}

void limit_wait_at_exit(std::chrono::steady_clock::time_point began) {
  // Long enough for most calls that are still running to end. docs/robustness.md states it.
  constexpr std::chrono::seconds kLimit{5};
  if (!Py_IsInitialized() && std::chrono::steady_clock::now() - began > kLimit)
    throw std::runtime_error("Python is exiting, and a daemon thread has not released its lock");
}

SignalPoll::SignalPoll() {
  refuse_inside_handler();
  if (PyContextVar_Get(progress_callback, nullptr, &callback_) != 0) throw py::error_already_set();
  if (!callback_) return;
  Py_DECREF(callback_);
  progress_.emplace();
}

void SignalPoll::report(const Progress::Count& count, size_t done) {
  reported_ = &count;
  const std::string phase(count.phase);
  run_handler([&] {
    PyObject* result = PyObject_CallFunction(callback_, "snn", phase.c_str(), Py_ssize_t(done),
                                             Py_ssize_t(count.total));
    Py_XDECREF(result);
    return result != nullptr;
  });
}

void SignalPoll::poll() {
  // Asking waits for the GIL, which a busy Python thread gives up only every 5 ms.
  constexpr std::chrono::milliseconds kAskEvery{50};
  rethrow_if_raised();
  const auto now = std::chrono::steady_clock::now();
  if (now < due_ || finished_) return;
  const bool first = std::exchange(due_, now + kAskEvery) == decltype(due_){};
  if (first || !(progress_ || on_main_thread())) return;
  const GilHeld acquire;
  if (on_main_thread()) run_handler([] { return PyErr_CheckSignals() == 0; });
  // Only the end of the call is reported as complete.
  if (const Progress::Count* count = progress_ ? progress_->latest() : nullptr)
    report(*count, std::min(count->done.load(), count->total - 1));
}

void SignalPoll::finish() {
  rethrow_if_raised();
  if (!std::exchange(finished_, true) && reported_) report(*reported_, reported_->total);
}

void SignalPoll::last_poll() {
  std::optional<GilHeld> acquire;
  if (reported_) acquire.emplace();
  finish();
}

void bind_process(py::module_& module) {
  module.attr("simd") = engine_name();
  module.attr("openmp") = has_openmp();
  module.def("default_workers", [] { return Workers{}.threads(SIZE_MAX, 1); });
  // pybind11 looks NumPy up on first use, and gives up the GIL for that: a fork could come between.
  (void)py::dtype::of<double>();
  // Python runs a pending call on its main thread, whichever thread is importing this module. The
  // threading module cannot be asked, since gevent gives it the numbers of greenlets.
  if (Py_AddPendingCall(note_main_thread, nullptr) != 0)
    throw py::import_error("Python's queue of pending calls is full");
  progress_callback = PyContextVar_New("pkdtree.progress", nullptr);
  if (!progress_callback) throw py::error_already_set();
  module.attr("progress_callback") = py::handle(progress_callback);
  py::register_local_exception_translator(set_python_error);
  module.def("before_fork", end_idle_team);
  module.def("after_fork_in_child", [] { note_main_thread(nullptr); });
  module.def("enter_default_float_mode", DefaultFloatMode::enter);
  module.def("restore_float_mode", DefaultFloatMode::restore, "mode"_a);
}

}  // namespace pkd::python
