// Ragged results, filled by many threads in any row order.
#pragma once

#include <atomic>
#include <vector>

#include "base/parallel.hpp"
#include "base/simd.hpp"
#include "geometry/hit_list.hpp"

namespace pkd {

struct Hits {
  Buffer<int64_t> offsets;
  Buffer<Id> ids;
  Buffer<double> distances;  // empty unless asked for
};

struct HitsFormat {
  bool distances = false;
  // What the caller will add for each hit (a Python int, say), for the memory check.
  size_t extra_bytes = 0;

  // If set, `ids` holds a record for each hit instead: its row's label, its id, and its distance.
  const Id* labels = nullptr;

  // The ids fit in 32 bits, which halves what is buffered.
  bool small_ids = false;

  [[nodiscard]] size_t words_per_hit() const { return 1 + size_t{distances} + (labels ? 1 : 0); }
  [[nodiscard]] size_t bytes_per_hit() const { return 8 * words_per_hit() + extra_bytes; }
};

// Rows are buffered as they are found and copied into place once all sizes are known. Past a
// budget they are only counted, so that an impossible result is refused before it is built; one
// that does fit is then found again and written in place.
class HitSink {
 public:
  // search(sink) must give each of the rows at most once, and the same each time it is called.
  static Hits collect(size_t rows, size_t threads, HitsFormat format,
                      FunctionRef<void(HitSink&)> search);

  // While this holds, call set_count instead of add.
  [[nodiscard]] bool counting() const { return counting_.load(std::memory_order_relaxed); }
  void set_count(size_t row, size_t count) const { hits_.offsets[row + 1] = int64_t(count); }
  void prefetch(size_t row) const { simd::prefetch(&hits_.offsets[row + 1]); }
  void add(size_t row, const HitList& list, size_t thread);

 private:
  // Records of (row, count, ids, distances), back to back.
  struct Page {
    Buffer<int64_t> words;
    size_t used = 0;
  };

  HitSink(size_t rows, size_t threads, HitsFormat format);
  Page* page_for(size_t words, size_t thread);
  [[nodiscard]] size_t id_words(size_t count) const {
    return format_.small_ids ? (count + 1) / 2 : count;
  }
  [[nodiscard]] size_t record_words(size_t count) const {
    return 2 + id_words(count) + (format_.distances ? count : 0);
  }
  template <class T>
  void place(size_t row, size_t count, const T* ids, const void* distances) const;
  void prefetch_hits(size_t row) const;
  void allocate_result();

  HitsFormat format_;
  Hits hits_;
  PerThread<std::vector<Page>> pages_;
  std::atomic<size_t> buffered_{0};
  std::atomic<bool> counting_{false};
  bool in_place_ = false;
};

}  // namespace pkd
