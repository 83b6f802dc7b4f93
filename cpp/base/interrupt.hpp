// Lets the caller of a long call stop it. The calling thread asks now and then whether to go on;
// if the answer is an exception, the call's other threads stop at their next check.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>

namespace pkd {

class Interrupt {
 public:
  // Until it is destroyed, checks on this thread call `ask`. With null they do nothing, which
  // shields work that must finish.
  explicit Interrupt(void (*ask)()) : ask_(ask), outer_(current) { current = this; }
  // For a helper thread: checks throw once `stop` is set.
  explicit Interrupt(const std::atomic<bool>& stop) : stop_(&stop), outer_(current) {
    current = this;
  }
  Interrupt(const Interrupt&) = delete;
  ~Interrupt() { current = outer_; }

  // What a helper throws. Another thread's exception is the one that reaches the caller.
  struct Stopped : std::exception {};

  static void check() {
    if (current) current->poll();
  }
  static bool is_asking() { return current && current->ask_; }

 private:
  using Clock = std::chrono::steady_clock;
  // Asking waits for the GIL, which a busy Python thread gives up only every 5 ms.
  static constexpr std::chrono::milliseconds kAskEvery{50};

  void poll() {
    if (stop_ && stop_->load(std::memory_order_relaxed)) throw Stopped{};
    if (!ask_) return;
    const Clock::time_point now = Clock::now();
    const bool first = due_ == Clock::time_point{};
    if (now < due_) return;
    due_ = now + kAskEvery;
    if (!first) ask_();
  }

  static inline thread_local Interrupt* current = nullptr;

  void (*ask_)() = nullptr;
  const std::atomic<bool>* stop_ = nullptr;
  Interrupt* outer_;
  Clock::time_point due_{};
};

}  // namespace pkd
