// A call into the engine: the GIL, Ctrl-C, the floating-point mode, and Python's exit.
// shared.hpp adds the lock of an index.
#pragma once

#include <chrono>
#include <exception>
#include <optional>
#include <thread>

#include "base/float_mode.hpp"
#include "base/progress.hpp"
#include "python/arrays.hpp"

namespace pkd::python {

[[noreturn]] inline void wait_for_process_to_end() {
  for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
}

// While the interpreter exits, a daemon thread that asks for the GIL is ended by unwinding its
// stack, which would crash the process in the first destructor. Such a thread waits here instead,
// as it does by itself from Python 3.14. Use this also for a call that may give up the GIL and take
// it back. `take` must not own a Python object, since its own frames are unwound.
template <class Take>
auto take_gil(const Take& take) {
  try {
    return take();
  } catch (const std::exception&) {
    throw;
  } catch (...) {
    wait_for_process_to_end();
  }
}

// Once Python has begun to exit, a thread without a thread state could crash if it asked for the
// GIL. The thread that ends the interpreter keeps its state while it frees objects.
inline bool too_late_for_gil() { return !Py_IsInitialized() && !PyGILState_GetThisThreadState(); }

class GilReleased {
 public:
  GilReleased() : state_(PyEval_SaveThread()) {}
  GilReleased(const GilReleased&) = delete;
  ~GilReleased() {
    take_gil([&] { PyEval_RestoreThread(state_); });
  }

 private:
  PyThreadState* state_;
};

class GilHeld {
 public:
  GilHeld() {
    if (too_late_for_gil()) wait_for_process_to_end();
    state_ = take_gil(PyGILState_Ensure);
  }
  GilHeld(const GilHeld&) = delete;
  ~GilHeld() { PyGILState_Release(state_); }

 private:
  PyGILState_STATE state_;
};

// Python runs signal handlers only there.
bool on_main_thread();

// Throws inside a signal handler or a progress callback that has interrupted a call, where another
// call could wait for ever on a lock that the first holds.
void refuse_inside_handler();

// Throws if Python is exiting and a wait for a lock has lasted five seconds. During exit, a daemon
// thread that asks for the GIL is stopped for good, and keeps its lock or its place in the queue.
void limit_wait_at_exit(std::chrono::steady_clock::time_point began);

// Applies that limit to this thread's waits, and interrupts nothing else.
class LimitedAtExit : public Interrupt {
  void poll() override {}
  void poll_lock_wait(std::chrono::steady_clock::time_point began) final {
    limit_wait_at_exit(began);
  }
};

// Lets Ctrl-C stop a call that runs without the GIL, by running Python's signal handlers now and
// then, and reports its progress at the same times. It refuses to start inside a handler.
class SignalPoll final : public LimitedAtExit {
 public:
  SignalPoll();

  // With the GIL, once the call has ended. A handler's exception comes before any other outcome,
  // since a loop passes on only the first of its threads' exceptions.
  void rethrow_if_raised() const {
    if (raised_) std::rethrow_exception(raised_);
  }
  // The same once it has succeeded. If anything was reported, this reports the end.
  void finish();

 private:
  void poll() override;
  // The end of an update is reported while the callback can still stop it.
  void last_poll() override;
  void report(const Progress::Count& count, size_t done);
  template <class F>
  void run_handler(const F& f);

  std::exception_ptr raised_;
  bool finished_ = false;
  std::chrono::steady_clock::time_point due_{};
  PyObject* callback_ = nullptr;  // borrowed from the `with` that the call is in
  std::optional<Progress> progress_;
  const Progress::Count* reported_ = nullptr;
};

// Runs f, which must not touch Python objects, while other threads run Python. Ctrl-C stops it.
template <class F>
auto without_gil(const F& f) {
  SignalPoll poll;
  const auto run = [&] {
    try {
      const GilReleased release;
      const DefaultFloatMode mode;
      return f();
    } catch (...) {
      poll.rethrow_if_raised();
      throw;
    }
  };
  if constexpr (std::is_void_v<decltype(f())>) {
    run();
    poll.finish();
  } else {
    auto result = run();
    poll.finish();
    return result;
  }
}

// The work of a call, in points that it searches from, adds or finds. It only has to say whether
// the call may end within microseconds, when giving up the GIL would be much of its cost.
inline constexpr size_t kLongWork = SIZE_MAX;
constexpr bool is_brief(size_t work) { return work <= 32; }

// Runs f with the GIL. If f gets as far as a check for Ctrl-C, it is not brief after all: it is
// abandoned as it would be by Ctrl-C, and the result is false.
template <class F>
bool try_briefly(const F& f) {
  struct TooLong : std::exception {};
  struct GiveUp final : Interrupt {
    void poll() override { throw TooLong{}; }
  };
  refuse_inside_handler();
  try {
    const GiveUp give_up;
    const DefaultFloatMode mode;
    f();
    return true;
  } catch (const TooLong&) {
    return false;
  }
}

// Calls f(deliver), which may release the GIL, and returns the array of what it delivers.
template <class F>
py::object delivered(const F& f) {
  py::object result;
  f([&](Buffer<Id> ids) {
    const GilHeld acquire;
    result = to_array(std::move(ids));
  });
  return result;
}

// Keeps a Python object alive for C++ code that may drop it without the GIL.
inline std::shared_ptr<void> keep_alive(py::object object) {
  return {object.release().ptr(), [](void* held) {
            // During exit it is leaked, since the exiting thread may be waiting for this one.
            if (too_late_for_gil()) return;
            const GilHeld acquire;
            // A memory map gives up the GIL as it closes.
            take_gil([&] { Py_DECREF(static_cast<PyObject*>(held)); });
          }};
}

}  // namespace pkd::python
