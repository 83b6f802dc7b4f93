// Parallel loops, which may nest. They run on the caller and on a resident team of threads that all
// callers share; team.hpp says how.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "base/function_ref.hpp"
#include "base/interrupt.hpp"
#include "base/progress.hpp"

namespace pkd {

// Two cache lines, since CPUs fetch them in pairs.
inline constexpr size_t kFalseSharingBytes = 128;

constexpr size_t ceil_div(size_t a, size_t b) { return (a + b - 1) / b; }
constexpr size_t round_up(size_t a, size_t b) { return ceil_div(a, b) * b; }

// Items in one task of a loop that does a few instructions for each: some tens of microseconds.
inline constexpr size_t kStreamGrain = 32768;
// Tasks of uneven cost balance once each thread has about this many.
inline constexpr size_t kTasksPerThread = 16;

// A caller's request for threads; -1 stands for every CPU that the process may use.
struct Workers {
  int64_t requested = -1;

  // The threads to use for `work` units, where `grain` units repay waking one thread. A task gets
  // the default of its caller, whichever thread runs it.
  [[nodiscard]] size_t threads(size_t work, size_t grain) const;
};

// Runs body(task, thread) for each task, dealt out dynamically to at most `threads` threads.
//
// `thread` is below `threads`, and no two tasks of this loop have the same one at the same time. It
// means nothing to any other loop. A task may call parallel_for itself; an outermost loop and those
// nested in it together use no more threads than the greatest of their `threads`.
//
// The first exception stops further tasks and is rethrown on the calling thread. The loop can be
// interrupted between tasks. It never fails for any other reason, so a commit may use it.
void parallel_for(size_t tasks, size_t threads, FunctionRef<void(size_t, size_t)> body);

// Runs body(begin, end, thread) over [0, n) in blocks.
template <class Body>
void parallel_blocks(size_t n, size_t block, size_t threads, const Body& body) {
  parallel_for(ceil_div(n, block), threads, [&](size_t task, size_t thread) {
    body(task * block, std::min(n, (task + 1) * block), thread);
  });
}

// One T for each thread of one loop, made on first use and kept off its neighbours' cache lines.
// One thread needs no allocation.
template <class T>
class PerThread {
 public:
  explicit PerThread(size_t threads = 1) { reset(threads); }

  void reset(size_t threads) {
    first_.value.reset();
    others_.reset(threads > 1 ? new Slot[threads - 1] : nullptr);
  }

  template <class... Args>
  T& get(size_t thread, Args&&... args) {
    std::optional<T>& value = slot(thread);
    return value ? *value : value.emplace(std::forward<Args>(args)...);
  }

  // The thread's T, or null if it made none.
  T* find(size_t thread) {
    std::optional<T>& value = slot(thread);
    return value ? &*value : nullptr;
  }

 private:
  struct Slot {
    char before[kFalseSharingBytes];
    std::optional<T> value{std::nullopt};
    char after[kFalseSharingBytes];
  };

  std::optional<T>& slot(size_t thread) { return (thread ? others_[thread - 1] : first_).value; }

  Slot first_;
  std::unique_ptr<Slot[]> others_;
};

}  // namespace pkd
