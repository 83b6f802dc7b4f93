// The number of hits in each row of a result, and their total while the rows are still counted.
#pragma once

#include <exception>
#include <mutex>

#include "base/parallel.hpp"
#include "base/simd.hpp"

namespace pkd {

// Ends a count as soon as it has passed a limit, which may be long before the last row.
class RunningTotal {
 public:
  struct Exceeded : std::exception {
    Exceeded(size_t hits_so_far, size_t rows_so_far) : hits(hits_so_far), rows(rows_so_far) {}

    size_t hits;
    size_t rows;
  };

  explicit RunningTotal(size_t limit, size_t threads) : limit_(limit), unshared_(threads) {}

  // The last few rows of each thread are not compared with the limit.
  void add_row(size_t hits, size_t thread) {
    constexpr size_t kWorthSharing = 65536;  // hits; they take far longer than the lock
    Part& own = unshared_.get(thread);
    own = {own.hits + hits, own.rows + 1};
    if (own.hits < kWorthSharing) return;
    const std::scoped_lock lock(mutex_);
    shared_ = {shared_.hits + own.hits, shared_.rows + own.rows};
    own = {};
    if (shared_.hits > limit_) throw Exceeded(shared_.hits, shared_.rows);
  }

 private:
  struct Part {
    size_t hits;
    size_t rows;
  };

  size_t limit_;
  PerThread<Part> unshared_;
  std::mutex mutex_;
  Part shared_{};
};

// Where a search that only counts puts its counts.
struct RowCounts {
  void prefetch(size_t row) const { simd::prefetch(counts + row); }
  void set(size_t row, size_t hits, size_t thread) const {
    counts[row] = int64_t(hits);
    if (total) total->add_row(hits, thread);
  }

  int64_t* counts;
  RunningTotal* total = nullptr;
};

}  // namespace pkd
