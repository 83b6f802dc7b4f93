// How far a call has come, for a caller that asks.
//
// A call's phases are named where they begin. Within a phase, progress is the tasks of its
// outermost loops: those finished, out of those that have been published so far.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <deque>
#include <new>
#include <string_view>
#include <utility>

namespace pkd {

// While it lives, this thread's loops are counted.
class Progress {
 public:
  struct Count {
    explicit Count(std::string_view name) : phase(name) {}

    std::string_view phase;
    std::atomic<size_t> done{0};
    size_t total = 0;
  };

  Progress() : outer_(std::exchange(counting, this)) {}
  Progress(const Progress&) = delete;
  ~Progress() { counting = outer_; }

  // That of the latest loop; null before the first.
  [[nodiscard]] const Count* latest() const { return latest_; }

  // Calls run(done) for a loop, and returns true, if this thread is counting and the loop is an
  // outermost one. Each task must add one to `done`.
  template <class Run>
  static bool count_loop(size_t tasks, const Run& run) {
    Progress* const self = counting;
    Count* const count = self ? self->count_of_phase() : nullptr;
    if (!count) return false;
    count->total += tasks;
    self->latest_ = count;
    const Paused paused;
    run(count->done);
    return true;
  }

 private:
  friend class ProgressPhase;

  struct Paused {
    Progress* self = std::exchange(counting, nullptr);
    ~Paused() { counting = self; }
  };

  // A phase that comes round again goes on from where it was. A loop must not fail for lack of
  // memory, so one that cannot be recorded goes uncounted.
  Count* count_of_phase() noexcept try {
    const auto found = std::ranges::find(counts_, phase_, &Count::phase);
    return found == counts_.end() ? &counts_.emplace_back(phase_) : &*found;
  } catch (const std::bad_alloc&) {
    return nullptr;
  }

  static inline thread_local Progress* counting = nullptr;

  Progress* outer_;
  std::string_view phase_ = "preparing";
  std::deque<Count> counts_;
  const Count* latest_ = nullptr;
};

// Names the loops that start while it lives. The name is a literal.
class ProgressPhase {
 public:
  explicit ProgressPhase(std::string_view name) : progress_(Progress::counting) {
    if (progress_) before_ = std::exchange(progress_->phase_, name);
  }
  ProgressPhase(const ProgressPhase&) = delete;
  ~ProgressPhase() {
    if (progress_) progress_->phase_ = before_;
  }

 private:
  Progress* progress_;
  std::string_view before_;
};

}  // namespace pkd
