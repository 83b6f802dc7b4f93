// Running without the GIL: Ctrl-C, locks, and the way back to Python.
#pragma once

#include <chrono>
#include <exception>
#include <functional>
#include <optional>
#include <shared_mutex>
#include <thread>

#include "base/float_mode.hpp"
#include "base/fork_safe.hpp"
#include "base/progress.hpp"
#include "base/shared_mutex.hpp"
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

// Runs f with the GIL, for work so short that releasing it would be much of the cost. If f gets as
// far as a check for Ctrl-C, it is not so short after all: it is abandoned, and the result is
// false.
template <class F>
bool try_briefly(const F& f) {
  struct TooLong : std::exception {};
  struct GiveUp final : Interrupt {
    void poll() override { throw TooLong{}; }
  };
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

// An index and its lock. The lock is only ever waited for without the GIL.
template <class Index>
class Guarded {
 public:
  template <class... Args>
  explicit Guarded(std::in_place_t /*tag*/, Args&&... args) : index_(std::forward<Args>(args)...) {}
  Guarded(const Guarded&) = delete;
  // Half an update cannot be freed safely, so a child that has inherited one leaves it.
  ~Guarded() {
    if (!mutex_.is_torn()) std::destroy_at(&index_);
  }

  // For the thread that has made it, before any other can know of it.
  [[nodiscard]] const Index& unshared() const { return index_; }

  template <class F>
  auto read(const F& f) const {
    return without_gil([&] {
      const std::shared_lock lock(mutex_);
      return f(index_);
    });
  }

  // Locks are taken in order of address, so two trees queried against each other cannot deadlock.
  template <class F>
  auto read_with(const Guarded& other, const F& f) const {
    return without_gil([&] {
      const auto [low, high] = std::minmax({this, &other}, std::less{});
      const std::shared_lock first(low->mutex_);
      std::shared_lock second(high->mutex_, std::defer_lock);
      if (low != high) second.lock();
      return f(index_, other.index_);
    });
  }

  // Calls f(index) without giving up the GIL, if the lock is free and is_brief(index) holds.
  // Returns whether f ran to its end.
  template <class IsBrief, class F>
  bool try_read_briefly(const IsBrief& is_brief, const F& f) const {
    const std::shared_lock lock(mutex_, std::try_to_lock);
    return lock && is_brief(index_) && try_briefly([&] { f(index_); });
  }

  template <class F>
  auto write(const F& f) {
    return without_gil([&] {
      const std::unique_lock lock(mutex_);
      return change(f);
    });
  }

  // The next two are for compiled code, whose thread may or may not hold the GIL. They keep it if
  // the lock is free.

  // f must not need the GIL.
  template <class F>
  void read_from_compiled_code(const F& f) const {
    for (size_t tries = 0; tries < kTries; ++tries, std::this_thread::yield()) {
      if (const FairSharedMutex::SlotLock lock(mutex_.get()); lock) return f(index_);
    }
    queue_up<std::shared_lock<Mutex>>([&] { f(index_); });
  }

  template <class F>
  void write_from_compiled_code(const F& f) {
    for (size_t tries = 0; tries < kTries; ++tries, std::this_thread::yield()) {
      if (const std::unique_lock lock(mutex_, std::try_to_lock); lock) return change(f);
    }
    queue_up<std::unique_lock<Mutex>>([&] { change(f); });
  }

 private:
  using Mutex = ForkSafe<FairSharedMutex>;

  // Enough to outlast a small update. Queueing may need the GIL, which can take milliseconds.
  static constexpr size_t kTries = 256;

  template <class F>
  auto change(const F& f) {
    const Mutex::Change changing(
        mutex_,
        "this tree is unusable, because the process was forked while another thread was updating "
        "it: build or load it again, fork between updates, or start processes with 'spawn'");
    return f(index_);
  }

  // Taking the GIL first is the only public way to be sure of giving it up. A thread without a
  // Python thread state, such as a prange's worker, cannot hold it, and cannot get it during exit.
  // So its wait has no limit: Numba would need the GIL to raise the exception.
  template <class Lock>
  void queue_up(FunctionRef<void()> f) const {
    std::optional<GilHeld> acquire;
    std::optional<GilReleased> release;
    std::optional<LimitedAtExit> limited;
    if (PyGILState_GetThisThreadState()) {
      acquire.emplace();
      release.emplace();
      limited.emplace();
    }
    const Lock lock(mutex_);
    f();
  }

  union {
    Index index_;
  };
  mutable Mutex mutex_;
};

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
