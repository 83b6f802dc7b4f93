// Lets a long call be stopped. Its loops call Interrupt::check() now and then, which throws if the
// call should end.
#pragma once

#include <chrono>
#include <cstddef>
#include <exception>
#include <mutex>

namespace pkd {

// Until it is destroyed, checks on this thread go to its poll().
class Interrupt {
 public:
  Interrupt() : outer_(current) { current = this; }
  Interrupt(const Interrupt&) = delete;
  virtual ~Interrupt() { current = outer_; }

  static void check() {
    if (current) current->poll();
  }

  // An update calls this just before the step that it cannot undo. Nothing interrupts it
  // afterwards.
  static void last_check() {
    if (current) current->last_poll();
  }

  // A thread that is waiting for a lock calls this in place of check().
  static void check_lock_wait(std::chrono::steady_clock::time_point began) {
    check();
    if (current) current->poll_lock_wait(began);
  }

  // How often a thread that is waiting should check.
  static constexpr std::chrono::milliseconds kWhileWaiting{10};

 protected:
  virtual void poll() = 0;
  virtual void last_poll() {}
  virtual void poll_lock_wait(std::chrono::steady_clock::time_point /*began*/) {}

  // Polls the Interrupt that was in force on this thread before this one.
  void poll_outer() const {
    if (outer_) outer_->poll();
  }

 private:
  static inline thread_local Interrupt* current = nullptr;

  Interrupt* outer_;
};

// Checks once in so many steps, for a loop whose steps cost little more than the clock.
template <size_t kSteps>
class CheckEvery {
 public:
  void step() {
    if (++steps_ % kSteps == 0) Interrupt::check();
  }

 private:
  size_t steps_ = 0;
};

// Shields work that must finish.
class Uninterrupted final : public Interrupt {
  void poll() override {}
};

// Locks a timed mutex. While it waits, it calls `check` with the time at which the wait began, and
// `check` may end the wait by throwing. The deadline is on the system's clock, since
// ThreadSanitizer does not know the call that waits on the steady one.
template <class Mutex>
std::unique_lock<Mutex> wait_for_lock(
    Mutex& mutex,
    void (*check)(std::chrono::steady_clock::time_point) = Interrupt::check_lock_wait) {
  std::unique_lock lock(mutex, std::try_to_lock);
  if (lock) return lock;
  const auto began = std::chrono::steady_clock::now();
  while (!lock.try_lock_until(std::chrono::system_clock::now() + Interrupt::kWhileWaiting))
    check(began);
  return lock;
}

}  // namespace pkd
