// The leaf kernel: distances from one query to up to 64 points.
#pragma once

#include <array>

#include "geometry/sphere.hpp"
#include "kdtree/storage.hpp"
#include "search/mask.hpp"

namespace pkd {

// What a collector can use of a leaf.
struct Needs {
  size_t copies = SIZE_MAX;   // of a heavy leaf's point: those of lowest id
  size_t nearest = SIZE_MAX;  // of any points: the nearest, and their ties
  bool distances = true;      // or only which points are within the bound
};

// Slots that hold no point, or a hidden one, are NaN and so fail every comparison.
struct Block {
  static constexpr size_t kCapacity = 64;  // one bit each in a mask
  static constexpr size_t kStep = 8;

  alignas(64) double distances[kCapacity];  // reduced
  const Id* ids;
  size_t count;
  uint64_t near;  // within() the bound that the scan began with, found along with the distances

  // Bit i says whether point i is within the bound.
  [[nodiscard]] PKD_INLINE uint64_t within(double bound) const {
    uint64_t mask = 0;
    for (size_t i = 0; i < count; i += kStep) {
      unsigned bits = 0;
      for (size_t j = 0; j < kStep; j += simd::kLanes) {
        bits |= simd::at_most(simd::load(distances + i + j), bound) << j;
      }
      mask |= uint64_t{bits} << i;
    }
    return mask;
  }

  [[nodiscard]] PKD_INLINE double least() const {
    return least_of([&](size_t i) PKD_LAMBDA { return simd::load(distances + i); });
  }

  // Calls f as stream_leaf does.
  template <class F>
  PKD_INLINE void stream(const F& f) const {
    for (size_t i = 0, end = near ? count : 0; i < end; i += simd::kLanes)
      f(ids + i, simd::load(distances + i), unsigned(near >> i & simd::low_bits(simd::kLanes)));
  }

  // Hides all the points but those that have a bit.
  PKD_INLINE void keep(uint64_t kept) {
    simd::Longs lane_bits{};
    for (size_t lane = 0; lane < simd::kLanes; ++lane) lane_bits[lane] = int64_t{1} << lane;
    for (size_t i = 0; i < count; i += simd::kLanes) {
      const simd::Longs hidden = (lane_bits & int64_t(kept >> i)) == 0;
      simd::store(distances + i, simd::load_as<simd::Longs>(distances + i) | hidden);
    }
    near &= kept;
  }

  [[gnu::noinline]] void hide(const Mask& mask) { keep(mask.allowed(ids, near)); }

  // All at one distance, as in a heavy leaf.
  void fill(double distance) {
    std::fill_n(distances, count, distance);
    std::fill(distances + count, distances + round_up(count, kStep), kNaN);
  }

  template <class Metric, class T>
  PKD_INLINE void measure_all(const Metric& metric, const double* __restrict query,
                              const T* __restrict columns, size_t stride, double bound) {
    uint64_t mask = 0;
    const int64_t* past_end = kPastEnd.data() + kCapacity - count;
    for (size_t step = 0, n = count; step < n; step += kStep) {
      unsigned bits = 0;
#pragma GCC unroll 4
      for (size_t j = 0; j < kStep; j += simd::kLanes) {
        const size_t i = step + j;
        const simd::Doubles found = measure(
            metric, [&](size_t d) PKD_LAMBDA { return simd::load(columns + d * stride + i); },
            [&](size_t d) PKD_LAMBDA { return query[d]; });
        const auto kept = simd::Doubles(simd::Longs(found) | simd::load(past_end + i));
        *reinterpret_cast<simd::Doubles*>(distances + i) = kept;
        bits |= simd::at_most(kept, bound) << j;
      }
      mask |= uint64_t{bits} << step;
    }
    near = mask;
  }

  // Fills only the distances, and returns the least.
  template <class Metric, class T>
  PKD_INLINE double measure_least(const Metric& metric, const double* query, const T* columns,
                                  size_t stride) {
    simd::Doubles held[Metric::kDims];  // or each store would make them be loaded again
    for (size_t d = 0; d < Metric::kDims; ++d) held[d] = simd::splat(query[d]);
    const int64_t* past_end = kPastEnd.data() + kCapacity - count;
    return least_of([&](size_t i) PKD_LAMBDA {
      const simd::Doubles found = measure(
          metric, [&](size_t d) PKD_LAMBDA { return simd::load(columns + d * stride + i); },
          [&](size_t d) PKD_LAMBDA { return held[d]; });
      return *reinterpret_cast<simd::Doubles*>(distances + i) =
                 simd::Doubles(simd::Longs(found) | simd::load(past_end + i));
    });
  }

  // After a filter: distance(i) measures each point that is `unsure`, in order, and the `sure` ones
  // are taken for 0 away.
  template <class Distance>
  void fill_some(double bound, uint64_t unsure, uint64_t sure, const Distance& distance) {
    std::fill_n(distances, round_up(count, kStep), kNaN);
    for_each_bit(sure, [&](size_t i) { distances[i] = 0; });
    near = sure;
    for_each_bit(unsure, [&](size_t i) {
      distances[i] = distance(i);
      near |= uint64_t{distances[i] <= bound} << i;
    });
  }

  // For a costly metric: estimates every distance, and measures only those that may matter.
  template <class Metric, class T>
  [[gnu::noinline]] void estimate(const Metric& metric, const double* query, const T* columns,
                                  size_t stride, double bound, Needs needs) {
    for (size_t i = 0; i < round_up(count, kStep); i += simd::kLanes) {
      const simd::Doubles below = metric.fold_below(
          [&](size_t d) { return metric.wrap(simd::load(columns + d * stride + i) - query[d], d); },
          [&](size_t d) { return query[d]; });
      simd::store(distances + i,
                  simd::Longs(below) | simd::load(kPastEnd.data() + kCapacity - count + i));
    }
    uint64_t unsure = within(bound);
    if constexpr (std::is_same_v<Metric, ExtendedMinkowski>) {
      // Unlike pow, a matrix takes a whole vector of points in the time of one.
      if (metric.mahalanobis() && size_t(std::popcount(unsure)) * simd::kLanes > count)
        return measure_all(metric, query, columns, stride, bound);
    }
    uint64_t sure = 0;
    const PowerSlack* slack = metric.slack();
    if (slack && size_t(std::popcount(unsure)) > needs.nearest) {
      double order[kCapacity];
      std::copy_n(distances, count, order);
      std::nth_element(order, order + needs.nearest - 1, order + count);
      unsure &= within(metric.tied(slack->above(order[needs.nearest - 1])));
    } else if (slack && !needs.distances && unsure) {
      sure = within(slack->surely_within(bound));
    }
    fill_some(bound, unsure & ~sure, sure, [&](size_t i) {
      return measure(
          metric, [&](size_t d) { return double(columns[d * stride + i]); },
          [&](size_t d) { return query[d]; });
    });
  }

 private:
  // vector_at(i) has the distances from slot i on.
  template <class F>
  [[nodiscard]] PKD_INLINE double least_of(const F& vector_at) const {
    simd::Doubles lanes[kStep / simd::kLanes];
    for (simd::Doubles& part : lanes) part = simd::splat(kInfinity);
    for (size_t i = 0, n = count; i < n; i += kStep) {
      unrolled<kStep / simd::kLanes>([&](auto j) PKD_LAMBDA {
        lanes[j] = simd::min(vector_at(i + j * simd::kLanes), lanes[j]);
      });
    }
    for (const simd::Doubles part : std::span(lanes).subspan(1))
      lanes[0] = simd::min(part, lanes[0]);
    return simd::lowest(lanes[0]);
  }

  // A window into this turns the slots past `count` into NaN.
  static constexpr auto kPastEnd = [] {
    std::array<int64_t, kCapacity + kStep> masks{};
    for (size_t i = kCapacity; i < masks.size(); ++i) masks[i] = -1;
    return masks;
  }();
};

// Bit i says whether distances(x) is within the bound for an ordinary leaf's point `base + i`,
// where x(axis) gives the coordinates of a vector of points.
template <class Distances>
PKD_INLINE uint64_t within_in_leaf(const Storage& storage, const Node& node, size_t base,
                                   double bound, const Distances& distances) {
  const size_t count = std::min(Block::kCapacity, node.size - base);
  const Leaf leaf = storage.leaf(node);
  uint64_t within = 0;
  storage.with_precision([&]<class T>(T) {
    for (size_t i = 0; i < count; i += simd::kLanes) {
      const auto x = [&](size_t d) { return simd::load(leaf.column<T>(d) + base + i); };
      within |= uint64_t{simd::at_most(distances(x), bound)} << i;
    }
  });
  return within & simd::low_bits(count);
}

// Bit i says whether a leaf's point `base + i` may be within the bound of something in the box.
template <class Metric>
PKD_INLINE uint64_t near_box(const Storage& storage, const Node& node, const Metric& metric,
                             Box box, double bound, size_t base = 0) {
  if (node.is_heavy()) {
    const uint64_t all = simd::low_bits(std::min(Block::kCapacity, node.size - base));
    return min_distance(metric, storage.box(node).lo, box) <= bound ? all : 0;
  }
  return within_in_leaf(storage, node, base, bound,
                        [&](const auto& x) PKD_LAMBDA { return min_distances(metric, x, box); });
}

// Calls f(ids, distances, near) for each vector of an ordinary leaf's points. With a bound that
// does not change, nothing need be stored between measuring and taking. It stops before slot `end`.
template <class Metric, class F>
PKD_INLINE void stream_leaf(const Storage& storage, const Node& node, const Metric& metric,
                            const double* query, double bound, const F& f, size_t end = SIZE_MAX) {
  const Leaf leaf = storage.leaf(node);
  simd::Doubles held[Metric::kDims + 1];  // or each store would make them be loaded again
  for (size_t d = 0; d < Metric::kDims; ++d) held[d] = simd::splat(query[d]);
  const Metric own = metric;  // likewise
  storage.with_precision([&, size = std::min(node.size, end)]<class T>(T) PKD_LAMBDA {
    const auto step = [&](size_t i, unsigned present) PKD_LAMBDA {
      const simd::Doubles found = measure(
          own, [&](size_t d) PKD_LAMBDA { return simd::load(leaf.column<T>(d) + i); },
          [&](size_t d) PKD_LAMBDA { return Metric::kDims ? held[d] : simd::splat(query[d]); });
      f(leaf.ids + i, found, simd::at_most(found, bound) & present);
    };
    size_t i = 0;
    for (; i + simd::kLanes < size; i += simd::kLanes) step(i, ~0U);
    step(i, (1U << (size - i)) - 1);
  });
}

// Fills the distances of a block whose count is set, from a leaf's point `base` on. It is compiled
// once for each metric.
template <class Metric>
void measure_block(const Storage& storage, const Node& node, size_t base, const Metric& metric,
                   const double* query, double bound, Needs needs, Block& block);

// Only in 2-D and 3-D is a block measured so quickly that calling a function for it would show.
template <class Metric>
inline constexpr bool kMeasuredInline =
    std::is_same_v<Metric, Euclidean<2>> || std::is_same_v<Metric, Euclidean<3>>;

// Calls take(block) for a leaf's points, until it returns false.
template <class Metric, class Take>
PKD_INLINE void scan_leaf(const Storage& storage, const Node& node, const Metric& metric,
                          const double* query, double bound, const Take& take, Needs needs = {},
                          const Mask& mask = {}) {
  const Leaf leaf = storage.leaf(node);
  Block block;
  if (mask) needs.nearest = SIZE_MAX;
  const size_t size = node.is_heavy() && !mask ? std::min(node.size, needs.copies) : node.size;
  for (size_t base = 0; base < size; base += Block::kCapacity) {
    block.ids = leaf.ids + base;
    block.count = std::min(Block::kCapacity, size - base);
    if (!kMeasuredInline<Metric> || node.is_heavy()) {
      measure_block(storage, node, base, metric, query, bound, needs, block);
    } else if constexpr (kMeasuredInline<Metric>) {
      storage.with_precision([&]<class T>(T) PKD_LAMBDA {
        block.measure_all(metric, query, leaf.column<T>(0) + base, leaf.stride, bound);
      });
    }
    if (mask) block.hide(mask);
    const auto found = size_t(node.is_heavy() ? std::popcount(block.near) : 0);
    if (!take(block)) return;
    if (base % (64 * Block::kCapacity) == 16 * Block::kCapacity) [[unlikely]]
      Interrupt::check();  // a heavy leaf may have millions of points
    needs.copies -= std::min(needs.copies, found);
    if (node.is_heavy() && needs.copies == 0) return;
  }
}

// An inherited take_leaf() does not count, since it would bypass the collector's own take().
template <class Collector>
concept TakesLeaves =
    std::is_same_v<decltype(&Collector::take_leaf),
                   void (Collector::*)(const Storage&, const Node&, const double*)>;

// Offers a leaf's points to a collector; see traversal.hpp.
template <class Metric, class Collector>
PKD_INLINE void collect_leaf(const Storage& storage, const Node& node, const Metric& metric,
                             const double* query, Collector& collector, const Mask& mask) {
  if constexpr (kMeasuredInline<Metric> && TakesLeaves<Collector>) {
    if (!mask && (node.size <= Block::kCapacity || node.is_heavy())) [[likely]]
      return collector.take_leaf(storage, node, query);
  }
  const auto take = [&](Block& block) PKD_LAMBDA {
    if constexpr (requires { collector.take(block, node, query); }) {
      collector.take(block, node, query);
    } else {
      collector.take(block);
    }
    return true;
  };
  scan_leaf(storage, node, metric, query, collector.bound(), take, collector.needs(), mask);
}

}  // namespace pkd
