// Rules points out by |x|^2 - 2 x.q + |q|^2, as a float32 matrix product. No result is taken from
// it.
#pragma once

#include "geometry/norm.hpp"
#include "search/any_collector.hpp"
#include "search/results/hit_list.hpp"

namespace pkd {

class MatrixFilter {
 public:
  // Some of a leaf's points, as they lie in a panel. In a mask, bit i stands for its point i.
  struct Run {
    const Node* leaf;
    size_t from;  // in the leaf
    size_t count;
    size_t at;  // in the panel
  };
  // Takes (query, run, unsure, sure): the points that may be, and that must be, within the bound.
  // It gives them to the query's collector. No point is called sure if that needs distances.
  using Take = FunctionRef<void(size_t, const Run&, uint64_t, uint64_t)>;

  static bool suits(const Storage& storage);
  // The norm has p = 2.
  MatrixFilter(const Storage& storage, Norm norm);

  void start(Rows<double> queries, std::span<const AnyCollector> collectors);
  // Points meet the queries a panel at a time. Those that pass wait for a few more panels, or for
  // a flush.
  void add(const Node& leaf, Take take);
  void flush(Take take);

  // For take(): the exact coordinates of a point. In a leaf they lie a cache line apart or more.
  const double* row(const Run& run, size_t i);

 private:
  struct Query {
    double norm;   // squared; infinite if it is out of range
    float limit;   // above this, a point is beyond the bound
    float safe;    // up to this, less the point's own error, it is within
    float likely;  // up to this, it is measured before the others that wait
  };
  // The points of a panel that have passed for one query.
  struct Passed {
    uint64_t near;
    uint64_t sure;
  };
  struct Panel {
    std::vector<Run> runs;
    uint64_t out_of_range;  // points that float32 cannot hold, and that are always unsure
    std::vector<Passed> passed;
  };

  [[nodiscard]] size_t stage_end(size_t stage) const;
  [[nodiscard]] float* estimates(size_t panel, size_t query) const;
  double pack(const double* query, size_t number);
  void update_limits(size_t query);
  uint64_t sum_norms(uint64_t present);
  bool multiply(size_t first_query, size_t first_point, size_t stage);
  void filter_panel();
  float likely_limit(size_t query);
  void hand_over(size_t panel, Take take);

  const Storage& storage_;
  size_t dims_;
  size_t stages_;  // runs of axes
  std::vector<double> center_;
  double scale_ = 1;
  std::vector<double> axis_scales_;  // the same, times the effect of each axis's weight
  double error_;

  std::span<const AnyCollector> collectors_;
  Needs needs_;
  std::vector<Query> queries_;
  std::vector<float> later_norms_;  // of each query from each stage on, but the first
  Buffer<float> packed_;            // the queries times -2, in groups that interleave their axes

  std::vector<Panel> panels_;
  size_t waiting_ = 0;         // panels that have been filtered; the next is being filled
  size_t filled_ = 0;          // its points
  Buffer<float> columns_;      // its coordinates by axis, then its norms from each stage on
  Buffer<float> estimates_;    // which are current only for the points that have passed
  std::vector<size_t> tiles_;  // the first query of each that is still being multiplied
  HitList ranked_;             // only its distances
  Buffer<double> rows_;        // of the panel that is being handed over
  uint64_t has_row_ = 0;
};

}  // namespace pkd
