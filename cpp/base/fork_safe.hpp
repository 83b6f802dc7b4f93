// Locks that survive a fork.
//
// A forked child has only the thread that forked, so a lock that another held or waited for would
// never come free. The child therefore makes each lock anew when it first uses it. A list of all
// locks would let the fork do that at once, but every new tree would have to lock the list.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <stdexcept>

#include "base/function_ref.hpp"

namespace pkd {

// Tells whether the process has been forked since this was made, or last caught up.
class ForkCount {
 public:
  [[nodiscard]] bool is_behind() const {
    return seen_.load(std::memory_order_acquire) != forks.load(std::memory_order_relaxed);
  }

  // Calls `mend`, unless another thread has caught up first. If that throws, this stays behind.
  void catch_up(FunctionRef<void()> mend);

  // To be called in the child after a fork.
  static void note_fork() noexcept;

 private:
  static inline std::atomic<uint64_t> forks{0};  // between the first process and this one

  std::atomic<uint64_t> seen_{forks.load(std::memory_order_relaxed)};
};

// A Mutex that is free in a forked child, unless the fork came in the middle of a Change. Every
// attempt to lock it then throws std::runtime_error.
template <class Mutex>
class ForkSafe {
 public:
  // The lock's only holder keeps one of these while what the lock guards is inconsistent.
  class Change {
   public:
    // `refusal` is a literal: the message for a child that is forked meanwhile.
    Change(ForkSafe& mutex, const char* refusal) : refusal_(mutex.refusal_) {
      // A plain store could be moved after the first write of the change.
      refusal_.exchange(refusal, std::memory_order_acquire);
    }
    Change(const Change&) = delete;
    ~Change() { refusal_.store(nullptr, std::memory_order_release); }

   private:
    std::atomic<const char*>& refusal_;
  };

  ForkSafe() : mutex_() {}
  ForkSafe(const ForkSafe&) = delete;
  // An inherited mutex is never destroyed, since that could wait for the threads in its queue.
  ~ForkSafe() {
    if (!forks_.is_behind()) std::destroy_at(&mutex_);
  }

  // Whether this process has inherited half a change.
  [[nodiscard]] bool is_torn() const { return forks_.is_behind() && refusal_; }

  Mutex& get() {
    if (forks_.is_behind()) [[unlikely]] {
      forks_.catch_up([this] {
        if (const char* refusal = refusal_) throw std::runtime_error(refusal);
        std::construct_at(&mutex_);
      });
    }
    return mutex_;
  }

  void lock() { get().lock(); }
  bool try_lock() { return get().try_lock(); }
  bool try_lock_until(const auto& deadline) { return get().try_lock_until(deadline); }
  void unlock() { mutex_.unlock(); }
  void lock_shared() { get().lock_shared(); }
  bool try_lock_shared() { return get().try_lock_shared(); }
  void unlock_shared() { mutex_.unlock_shared(); }

 private:
  ForkCount forks_;
  std::atomic<const char*> refusal_{nullptr};
  union {
    Mutex mutex_;
  };
};

}  // namespace pkd
