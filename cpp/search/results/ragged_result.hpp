// Ragged results, filled by many threads in any row order.
#pragma once

#include <atomic>
#include <vector>

#include "base/parallel.hpp"
#include "base/simd.hpp"
#include "search/results/hit_list.hpp"
#include "search/results/row_counts.hpp"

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

// Receives the rows of a ragged result. They are buffered as they are found, and copied into place
// once all their sizes are known. If the buffers outgrow a budget, the search is abandoned and the
// rows are counted first. An impossible result is refused as soon as their total shows it to be. A
// result that does fit is found again and written in place.
class HitSink {
 public:
  // Adds each row at most once, and the same rows each time that it is called.
  using List = FunctionRef<void(HitSink&)>;
  // Writes the number of hits in each row.
  using Count = FunctionRef<void(const RowCounts&)>;

  // `full_row` is the number of hits in a row that finds every point, if that is known.
  static Hits collect(size_t rows, size_t threads, HitsFormat format, List list, Count count,
                      size_t full_row = 0);
  // For a search that has no cheaper way to count its hits than to list them.
  static Hits collect(size_t rows, size_t threads, HitsFormat format, List list);
  // Counts that way. Rows that are not added are left as they were.
  static void count_by_listing(List list, const RowCounts& counts);
  // Runs a count, and throws OutOfMemory as soon as its hits, at so many bytes each, cannot fit.
  static void count_within_memory(int64_t* counts, size_t rows, size_t threads,
                                  double bytes_per_hit, Count count, size_t full_row);

  void prefetch(size_t row) const { counts_.prefetch(row); }
  void add(size_t row, const HitList& list, size_t thread);

 private:
  enum class Mode : uint8_t { kBuffer, kCount, kPlace };
  struct OverBudget : std::exception {};

  // Records of (row, count, ids, distances), back to back.
  struct Page {
    Buffer<int64_t> words;
    size_t used = 0;
    std::vector<size_t> task_starts{};  // records at which the copying is divided among threads
  };

  HitSink(Mode mode, RowCounts counts, size_t threads, HitsFormat format)
      : mode_(mode), counts_(counts), threads_(threads), format_(format), pages_(threads) {}

  Page& page_for(size_t words, size_t thread);
  void place_pages();
  void place_records(const int64_t* record, const int64_t* end) const;
  [[nodiscard]] size_t id_words(size_t count) const {
    return format_.small_ids ? (count + 1) / 2 : count;
  }
  [[nodiscard]] size_t record_words(size_t count) const {
    return 2 + id_words(count) + (format_.distances ? count : 0);
  }
  template <class T>
  void place(size_t row, size_t count, const T* ids, const void* distances) const;
  void prefetch_hits(size_t row) const;
  void drop_pages();
  void allocate_result();

  Mode mode_;
  RowCounts counts_;
  size_t threads_;
  HitsFormat format_;
  Hits hits_;
  PerThread<std::vector<Page>> pages_;
  std::atomic<size_t> buffered_{0};
};

}  // namespace pkd
