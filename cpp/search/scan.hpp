// Brute force, for data on which no tree prunes. Each leaf meets many queries while it is in cache.
#pragma once

#include "search/any_collector.hpp"
#include "search/matrix_filter.hpp"
#include "search/query_order.hpp"

namespace pkd {

class Scan {
 public:
  // With `in_order`, squares are summed axis by axis, as scikit-learn does and SciPy does not.
  Scan(const Storage& storage, std::span<const double> period, const SearchOptions& options,
       bool in_order = false);

  // What one query of a batch costs, as the points that a walk of the tree comes to in that time.
  static double cost(const Storage& storage, std::span<const double> period, double p,
                     size_t queries);

  // Gives each query's collector the points below `top`.
  void run(const Node& top, Chunk queries, std::span<AnyCollector> collectors);

 private:
  template <class Metric>
  void run_with(const Metric& metric, const Node& top, Chunk queries,
                std::span<AnyCollector> collectors);

  const Storage& storage_;
  std::span<const double> period_;
  double p_;
  Mask mask_;
  bool in_order_;
  std::optional<MatrixFilter> filter_;
};

// Queries that the tree has given up on, which wait to be scanned together.
class Deferred {
 public:
  explicit Deferred(size_t dims) : dims_(dims) {}

  void add(const double* query, Id tag) {
    rows_.insert(rows_.end(), query, query + dims_);
    rows_.push_back(std::bit_cast<double>(tag));
  }
  void take_from(Deferred& other) {
    rows_.insert(rows_.end(), other.rows_.begin(), other.rows_.end());
    other.rows_ = {};
  }
  [[nodiscard]] Rows<double> rows() const {
    return Rows<double>::tagged(rows_.data(), rows_.size() / (dims_ + 1), dims_);
  }
  // Whether a thread should scan its own now, rather than hold more.
  [[nodiscard]] bool full() const { return rows_.size() >= kMostWords; }
  void drop_first(size_t count) {
    rows_.erase(rows_.begin(), rows_.begin() + ptrdiff_t(count * (dims_ + 1)));
  }
  void clear() { rows_.clear(); }

  // Deals them out in chunks of at most `most`, the same number for each thread.
  void deal(size_t threads, size_t most, AnswerChunk answer) const {
    const Rows<double> all = rows();
    if (all.size == 0) return;
    parallel_blocks(
        all.size, ceil_div(all.size, round_up(ceil_div(all.size, most), threads)), threads,
        [&](size_t begin, size_t end, size_t thread) { answer(all.slice(begin, end), thread); });
  }

 private:
  static constexpr size_t kMostWords = size_t{1} << 22;  // 32 MB

  size_t dims_;
  std::vector<double> rows_;
};

// The queries to scan at once if each may list every point: a few gigabytes at the very worst.
inline size_t listing_chunk(size_t points) {
  constexpr size_t kMostHits = size_t{1} << 26;
  return std::clamp<size_t>(kMostHits / (points + 1), 1, kChunkSize);
}

}  // namespace pkd
