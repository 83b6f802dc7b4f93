#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstddef>
#include <list>
#include <mutex>
#include <thread>

#include "base/parallel.hpp"

namespace pkd {

// A readers-writer lock that serves in order of arrival, so neither side starves.
// std::shared_mutex on Linux lets a stream of readers keep a writer out for ever.
//
// A wait can be interrupted. It then throws, and the thread has left the queue.
//
// Readers that come millions of times a second would all write the word that counts them. Each may
// count itself in a slot of its thread's instead, and a writer then waits for every slot to empty.
class FairSharedMutex {
 public:
  // Holds a shared lock through this thread's slot, unless a writer holds the mutex. Its holder
  // must wait for nothing, since a writer's wait for it cannot be interrupted.
  class SlotLock {
   public:
    explicit SlotLock(FairSharedMutex& mutex)
        : readers_(mutex.slots()[thread_number() % kSlots].readers) {
      // Each side sets its own word and then reads the other's, so at least one sees the other.
      ++readers_;
      if (mutex.writer_) release();
    }
    SlotLock(const SlotLock&) = delete;
    ~SlotLock() { release(); }

    explicit operator bool() const { return held_; }

   private:
    void release() {
      if (std::exchange(held_, false)) --readers_;
    }

    std::atomic<size_t>& readers_;
    bool held_ = true;
  };

  FairSharedMutex() = default;
  FairSharedMutex(const FairSharedMutex&) = delete;
  ~FairSharedMutex() { delete slots_.load(); }

  void lock() {
    std::unique_lock guard(mutex_);
    await_turn(guard, [this] { return !writer_ && readers_ == 0; });
    become_writer(guard);
  }

  bool try_lock() {
    std::unique_lock guard(mutex_);
    if (writer_ || readers_ > 0 || !queue_.empty()) return false;
    become_writer(guard);
    return true;
  }

  void unlock() {
    const std::scoped_lock guard(mutex_);
    writer_.store(false, std::memory_order_release);
    wake();
  }

  void lock_shared() {
    std::unique_lock guard(mutex_);
    await_turn(guard, [this] { return !writer_; });
    ++readers_;
  }

  bool try_lock_shared() {
    const std::scoped_lock guard(mutex_);
    if (writer_ || !queue_.empty()) return false;
    ++readers_;
    return true;
  }

  void unlock_shared() {
    const std::scoped_lock guard(mutex_);
    if (--readers_ == 0) wake();
  }

 private:
  static constexpr size_t kSlots = 256;  // more threads than this share them
  struct alignas(kFalseSharingBytes) Slot {
    std::atomic<size_t> readers{0};
  };
  using Slots = std::array<Slot, kSlots>;

  static size_t thread_number() {
    thread_local const size_t number = threads_numbered++;
    return number;
  }

  // They are large, so they are made only for a mutex that has such readers.
  Slots& slots() {
    if (!slots_) [[unlikely]] {
      const std::scoped_lock guard(mutex_);
      if (!slots_) slots_ = new Slots();
    }
    return *slots_;
  }

  void become_writer(std::unique_lock<std::mutex>& guard) {
    writer_ = true;
    guard.unlock();
    const Slots* slots = slots_;
    for (size_t i = 0; slots && i < std::min(threads_numbered.load(), kSlots); ++i) {
      while ((*slots)[i].readers > 0) std::this_thread::yield();
    }
  }

  template <class IsFree>
  void await_turn(std::unique_lock<std::mutex>& guard, const IsFree& is_free) {
    if (queue_.empty() && is_free()) return;
    const auto began = std::chrono::steady_clock::now();
    const auto place = queue_.emplace(queue_.end());
    const auto leave = [&] {
      queue_.erase(place);
      wake();
    };
    const auto is_turn = [&] { return place == queue_.begin() && is_free(); };
    while (!turn_.wait_for(guard, Interrupt::kWhileWaiting, is_turn)) {
      guard.unlock();
      try {
        Interrupt::check_lock_wait(began);
      } catch (...) {
        guard.lock();
        leave();
        throw;
      }
      guard.lock();
    }
    leave();
  }

  void wake() {
    if (!queue_.empty()) turn_.notify_all();
  }

  std::mutex mutex_;
  std::condition_variable turn_;
  std::list<char> queue_;  // a place for each waiting thread
  size_t readers_ = 0;
  std::atomic<bool> writer_{false};  // written under `mutex_`
  std::atomic<Slots*> slots_{nullptr};
  static inline std::atomic<size_t> threads_numbered{0};
};

}  // namespace pkd
