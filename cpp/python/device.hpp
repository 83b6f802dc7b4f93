// A PIM machine as Python shares it: one call at a time, each of which starts a new `last`.
#pragma once

#include <mutex>

#include "pim/machine/transport.hpp"
#include "python/call.hpp"

namespace pkd::python {

class Device {
 public:
  explicit Device(const pim::Config& config) : machine(std::make_shared<pim::Machine>(config)) {}

  // A call whose cost is counted. One that `continues` the latest adds to its cost.
  template <class F>
  auto call(const F& f, bool continues = false) {
    return without_gil([&] {
      const auto lock = wait_for_lock(mutex_);
      // Even a query writes to the ledger and to the modules.
      const Mutex::Change changing(
          mutex_,
          "this PIM machine and its trees are unusable, because the process was forked while "
          "another thread was using it: make a new machine, fork between calls, or start processes "
          "with 'spawn'");
      if (!continues) machine->ledger.start_call();
      try {
        return f();
      } catch (...) {
        machine->ledger.abandon_call();
        throw;
      }
    });
  }

  // A look that costs nothing. A signal handler may take one during a call.
  template <class F>
  auto look(const F& f) {
    const GilReleased release;
    const DefaultFloatMode mode;
    const auto lock = wait_for_lock(mutex_, [](std::chrono::steady_clock::time_point began) {
      limit_wait_at_exit(began);
      const GilHeld acquire;
      if (take_gil(PyErr_CheckSignals) != 0) throw py::error_already_set();
    });
    return f();
  }

  const std::shared_ptr<pim::Machine> machine;

 private:
  using Mutex = ForkSafe<std::recursive_timed_mutex>;

  // A forked child never frees half a call: the thread that it lacks still owns references to the
  // machine and to the call's trees.
  Mutex mutex_;
};

using DevicePtr = std::shared_ptr<Device>;

}  // namespace pkd::python
