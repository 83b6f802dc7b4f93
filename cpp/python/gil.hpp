// Running without the GIL: Ctrl-C, locks, and the way back to Python.
#pragma once

#include <shared_mutex>
#include <thread>

#include "base/shared_mutex.hpp"
#include "python/arrays.hpp"

namespace pkd::python {

// While the interpreter exits, a daemon thread that asks for the GIL is ended by unwinding its
// stack, which would abort the process in the first destructor. Such a thread waits here instead,
// as it does by itself from Python 3.14.
template <class Take>
auto take_gil(const Take& take) noexcept {
  try {
    return take();
  } catch (...) {
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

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
  GilHeld() : state_(take_gil([] { return PyGILState_Ensure(); })) {}
  GilHeld(const GilHeld&) = delete;
  ~GilHeld() { PyGILState_Release(state_); }

 private:
  PyGILState_STATE state_;
};

// Runs pending signal handlers, and throws what they raise.
void check_signals();
// Throws if a signal handler has called back into the library, where it could wait for ever on a
// lock that the interrupted call holds.
void refuse_reentry();
bool on_main_thread();

// Runs f, which must not touch Python objects, while other threads run Python. Ctrl-C stops it.
template <class F>
auto without_gil(const F& f) {
  refuse_reentry();
  const GilReleased release;
  const Interrupt interrupt(on_main_thread() ? check_signals : nullptr);
  return f();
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

  template <class F>
  auto read(const F& f) const {
    return without_gil([&] {
      const std::shared_lock lock(mutex_);
      return f(index_);
    });
  }

  // For work so short that releasing the GIL would be much of its cost.
  template <class F>
  void read_briefly(const F& f) const {
    if (const std::shared_lock lock(mutex_, std::try_to_lock); lock) return f(index_);
    read(f);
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

  // The same, but it keeps the GIL if both are free and brief(index, other's) holds.
  template <class Brief, class F>
  auto read_with(const Guarded& other, const Brief& brief, const F& f) const {
    {
      const std::shared_lock first(mutex_, std::try_to_lock);
      const std::shared_lock second(other.mutex_, std::try_to_lock);
      if (first && second && brief(index_, other.index_)) return f(index_, other.index_);
    }
    return read_with(other, f);
  }

  template <class F>
  auto write(const F& f) {
    return without_gil([&] {
      const std::unique_lock lock(mutex_);
      return f(index_);
    });
  }

 private:
  Index index_;
  mutable FairSharedMutex mutex_;
};

// Keeps a Python object alive for C++ code that may drop it without the GIL.
inline std::shared_ptr<void> share(py::object object) {
  return {object.release().ptr(), [](void* held) {
            const GilHeld acquire;
            Py_DECREF(static_cast<PyObject*>(held));
          }};
}

}  // namespace pkd::python
