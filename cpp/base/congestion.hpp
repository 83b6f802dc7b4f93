// When a busy machine makes a team of threads not worth calling.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>

namespace pkd {

// A region ends only when its whole team has been scheduled, which on a busy machine takes a time
// slice. So once a team has cost more than it gave, short jobs go without one for a while. Threads
// race on this harmlessly.
class Congestion {
 public:
  using Clock = std::chrono::steady_clock;

  // How long a job must be to be worth a team now.
  [[nodiscard]] Clock::duration patience(Clock::time_point now) const {
    return now < until_.load() ? kJobPerLoss * loss_.load() : Clock::duration{};
  }

  void note(Clock::time_point now, Clock::duration loss) {
    if (loss < kLeastLoss) return;
    loss_ = std::min(loss, kMostLoss);
    const bool again = now < until_.load() + kSoon;
    rest_ = again ? std::min(kGrowth * rest_.load(), kLongestRest) : 1;
    until_ = now + rest_.load() * loss_.load();
  }

 private:
  static constexpr Clock::duration kLeastLoss =
      std::chrono::microseconds(500);  // an idle CPU wakes sooner
  static constexpr Clock::duration kMostLoss =
      std::chrono::milliseconds(10);  // a longer one was no time slice
  static constexpr int kJobPerLoss = 4;
  // The rest, in losses, is short after a lone hiccup and grows while losses keep coming soon. At
  // its longest, trying again costs about 1% of the time.
  static constexpr Clock::duration kSoon = std::chrono::milliseconds(50);
  static constexpr int kGrowth = 5;
  static constexpr int kLongestRest = 125;

  std::atomic<Clock::time_point> until_{};
  std::atomic<Clock::duration> loss_{};
  std::atomic<int> rest_{1};
};

}  // namespace pkd
