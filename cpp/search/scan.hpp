// Brute force, for data on which no tree prunes. Each leaf meets many queries while it is in cache.
#pragma once

#include "base/instrumentation.hpp"
#include "search/any_collector.hpp"
#include "search/matrix_filter.hpp"
#include "search/queries.hpp"

namespace pkd {

// The metric is Euclidean<0> or Minkowski. The matrix filter needs p = 2 and no period.
template <class Metric>
class Scan {
 public:
  Scan(const Storage& storage, const Metric& metric, Norm norm, Mask mask, bool matrix_filter);

  // Gives each query's collector the points below `top`.
  void run(const Node& top, Chunk queries, std::span<AnyCollector> collectors);

 private:
  void measure_leaf(const Node& leaf, const double* query, AnyCollector& collector) const;
  void measure_survivors(const double* query, AnyCollector& collector, const MatrixFilter::Run& run,
                         uint64_t unsure, uint64_t sure);

  const Storage& storage_;
  Metric metric_;
  Mask mask_;
  std::optional<MatrixFilter> filter_;
  Tally measured_{work_done.measured};
};

// Queries that wait to be scanned together.
class QueryList {
 public:
  explicit QueryList(size_t dims) : dims_(dims) {}

  void add(const double* query, Id tag) {
    make_room(dims_ + 1, 1);
    std::copy_n(query, dims_, &words_[used_]);
    words_[used_ + dims_] = std::bit_cast<double>(tag);
    used_ += dims_ + 1;
  }
  // Empties the other list into this one.
  void take_from(QueryList& other, size_t threads);
  [[nodiscard]] Rows<double> rows() const {
    return Rows<double>::tagged(words_.data(), used_ / (dims_ + 1), dims_);
  }
  // Whether a thread should scan its own now, rather than hold more.
  [[nodiscard]] bool full() const { return used_ >= kMostWords; }
  void clear() { used_ = 0; }

 private:
  static constexpr size_t kMostWords = size_t{1} << 22;  // 32 MB

  void make_room(size_t more, size_t threads);

  size_t dims_;
  Buffer<double> words_;  // unlike a vector, it gets huge pages and reuses freed ones
  size_t used_ = 0;
};

}  // namespace pkd
