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
    rows_.insert(rows_.end(), query, query + dims_);
    rows_.push_back(std::bit_cast<double>(tag));
  }
  void take_from(QueryList& other) {
    if (rows_.empty()) rows_.swap(other.rows_);
    rows_.insert(rows_.end(), other.rows_.begin(), other.rows_.end());
    other.rows_ = {};
  }
  [[nodiscard]] Rows<double> rows() const {
    return Rows<double>::tagged(rows_.data(), rows_.size() / (dims_ + 1), dims_);
  }
  // Whether a thread should scan its own now, rather than hold more.
  [[nodiscard]] bool full() const { return rows_.size() >= kMostWords; }
  void clear() { rows_.clear(); }

 private:
  static constexpr size_t kMostWords = size_t{1} << 22;  // 32 MB

  size_t dims_;
  std::vector<double> rows_;
};

}  // namespace pkd
