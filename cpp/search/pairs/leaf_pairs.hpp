// Measures the pairs of leaves that a dual walk comes to.
#pragma once

#include "search/pairs/dual_walk.hpp"

namespace pkd {

// The room for what a Block of points finds in a leaf that is streamed.
inline constexpr size_t kMostStreamed = Block::kCapacity * Block::kCapacity + simd::kLanes;

// `Open` is a faster metric, which gives the same bits for a pair of leaves that does not wrap.
template <class Metric, class Open>
class LeafPairs {
 public:
  LeafPairs(const DualWalk& walk, const Metric& metric, const Open& open, double reach)
      : first_(walk.first()),
        second_(walk.second()),
        metric_(metric),
        open_(open),
        reach_(reach),
        point_(metric.dims()) {}

  // Calls f with the fastest metric that is right between these subtrees.
  template <class F>
  PKD_INLINE auto with_metric(const Node& a, const Node& b, const F& f) const {
    return wraps(box_of(a, open_.dims()), box_of(b, open_.dims())) ? f(metric_) : f(open_);
  }

  // Bit i says whether point `base + i` of a may be within reach of b.
  template <class M>
  PKD_INLINE uint64_t near(const M& metric, const Node& a, size_t base, const Node& b) {
    blocks_.step();
    return near_box(first_, a, metric, box_of(b, metric.dims()), reach_, base);
  }

  // Whether stream() serves these leaves.
  template <class M>
  static bool can_stream(const M& metric, const Node& a, const Node& b) {
    if constexpr (std::is_same_v<M, Minkowski>) {
      if (metric.costly() || metric.is_extended()) return false;
    }
    return !a.is_heavy() && !b.is_heavy() && b.size <= Block::kCapacity;
  }

  // Calls stream_leaf on b for a point of a that near() has found.
  template <class M, class F>
  PKD_INLINE void stream(const M& metric, const Node& a, size_t slot, const Node& b, const F& f,
                         size_t end = SIZE_MAX) {
    double fixed[M::kDims + 1];
    double* const query = M::kDims ? fixed : point_.data();
    const Leaf leaf = first_.unverified_leaf(a);
    first_.with_precision([&]<class T>(T) PKD_LAMBDA {
      for (size_t d = 0; d < metric.dims(); ++d) query[d] = leaf.column<T>(d)[slot];
    });
    stream_leaf(second_, b, metric, query, reach_, f, end);
  }

  // Calls scan_leaf on b for a point of a.
  template <class M, class Take>
  void scan(const M& metric, const Node& a, size_t slot, const Node& b, const Take& take,
            Needs needs) {
    check_if_long(b);
    first_.copy_point(a, slot, point_.data());
    scan_leaf(second_, b, metric, point_.data(), reach_, take, needs);
  }

 private:
  // Whether a point in one box may be nearer to some image of a point in the other.
  [[nodiscard]] PKD_INLINE bool wraps(Box a, Box b) const {
    bool found = false;
    if constexpr (!std::is_same_v<Metric, Open>) {
      for (size_t d = 0; d < open_.dims(); ++d) found |= 2 * far_gap(a, b, d) > metric_.period(d);
    }
    return found;
  }

  const Storage& first_;
  const Storage& second_;
  Metric metric_;
  Open open_;
  double reach_;  // reduced
  Buffer<double> point_;
  CheckEvery<64> blocks_;
};

// Calls f with the metric for pairs of leaves that do not wrap.
template <class Metric, class F>
void with_open_metric(const Metric& metric, Norm norm, const F& f) {
  if constexpr (std::is_same_v<Metric, Minkowski>) {
    if (norm.is_euclidean() && !metric.is_extended()) {
      if (metric.dims() == 2) return f(Euclidean<2>(2));
      if (metric.dims() == 3) return f(Euclidean<3>(3));
    }
  }
  f(metric);
}

}  // namespace pkd
