#pragma once

#include <condition_variable>
#include <cstdint>
#include <mutex>

namespace pkd {

// A readers-writer lock that serves in order of arrival, so neither side starves.
// std::shared_mutex on Linux lets a stream of readers keep a writer out for ever.
class FairSharedMutex {
 public:
  void lock() {
    std::unique_lock guard(mutex_);
    const uint64_t ticket = next_++;
    turn_.wait(guard, [&] { return serving_ == ticket && readers_ == 0; });
  }

  void unlock() {
    const std::scoped_lock guard(mutex_);
    ++serving_;
    wake();
  }

  void lock_shared() {
    std::unique_lock guard(mutex_);
    const uint64_t ticket = next_++;
    turn_.wait(guard, [&] { return serving_ == ticket; });
    ++readers_;
    ++serving_;
    wake();
  }

  bool try_lock_shared() {
    const std::scoped_lock guard(mutex_);
    if (serving_ != next_) return false;
    ++readers_;
    return true;
  }

  void unlock_shared() {
    const std::scoped_lock guard(mutex_);
    if (--readers_ == 0) wake();
  }

 private:
  void wake() {
    if (serving_ != next_) turn_.notify_all();
  }

  std::mutex mutex_;
  std::condition_variable turn_;
  uint64_t next_ = 0;
  uint64_t serving_ = 0;
  uint64_t readers_ = 0;
};

}  // namespace pkd
