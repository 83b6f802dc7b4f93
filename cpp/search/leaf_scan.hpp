// The leaf kernel: distances from one query to up to 64 points.
#pragma once

#include <array>

#include "geometry/metric.hpp"
#include "kdtree/storage.hpp"

namespace pkd {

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
    simd::Doubles lanes[kStep / simd::kLanes];
    for (simd::Doubles& part : lanes) part = simd::splat(kInfinity);
    for (size_t i = 0; i < count; i += kStep) {
      unrolled<kStep / simd::kLanes>([&](auto j) PKD_LAMBDA {
        lanes[j] = simd::min(simd::load(distances + i + j * simd::kLanes), lanes[j]);
      });
    }
    for (const simd::Doubles part : std::span(lanes).subspan(1))
      lanes[0] = simd::min(part, lanes[0]);
    return simd::lowest(lanes[0]);
  }

  // As stream_leaf.
  template <class F>
  PKD_INLINE void stream(const F& f) const {
    for (size_t i = 0, end = near ? count : 0; i < end; i += simd::kLanes)
      f(ids + i, simd::load(distances + i), unsigned(near >> i & simd::low_bits(simd::kLanes)));
  }

  // Hides the points whose entry in `allowed` is 0.
  void hide(const uint8_t* allowed) {
    for (size_t i = 0; i < count; ++i) distances[i] = allowed[ids[i]] ? distances[i] : NAN;
  }

  // All at one distance, as in a heavy leaf.
  void fill(double distance) {
    std::fill_n(distances, count, distance);
    std::fill(distances + count, distances + round_up(count, kStep), NAN);
  }

  template <class Metric, class T>
  PKD_INLINE void measure(const Metric& metric, const double* __restrict query,
                          const T* __restrict columns, size_t stride, double bound) {
    uint64_t mask = 0;
    const int64_t* past_end = kPastEnd.data() + kCapacity - count;
    for (size_t step = 0, n = count; step < n; step += kStep) {
      unsigned bits = 0;
#pragma GCC unroll 4
      for (size_t j = 0; j < kStep; j += simd::kLanes) {
        const size_t i = step + j;
        const simd::Doubles found = metric.fold([&](size_t d) {
          return metric.wrap(simd::load(columns + d * stride + i) - query[d], d);
        });
        const auto kept = simd::Doubles(simd::Longs(found) | simd::load(past_end + i));
        *reinterpret_cast<simd::Doubles*>(distances + i) = kept;
        bits |= simd::at_most(kept, bound) << j;
      }
      mask |= uint64_t{bits} << step;
    }
    near = mask;
  }

 private:
  // A window into this turns the slots past `count` into NaN.
  static constexpr auto kPastEnd = [] {
    std::array<int64_t, kCapacity + kStep> masks{};
    for (size_t i = kCapacity; i < masks.size(); ++i) masks[i] = -1;
    return masks;
  }();
};

// Bit i says whether a leaf's point `base + i` may be within the bound of something in the box.
template <class Metric>
PKD_INLINE uint64_t near_box(const Storage& storage, const Node& node, const Metric& metric,
                             Box box, double bound, size_t base = 0) {
  const size_t count = std::min(Block::kCapacity, node.size - base);
  uint64_t near = 0;
  if (node.is_heavy())
    return min_distance(metric, storage.box(node).lo, box) <= bound ? simd::low_bits(count) : 0;
  const Leaf leaf = storage.leaf(node);
  storage.with_precision([&]<class T>(T) {
    for (size_t i = 0; i < count; i += simd::kLanes) {
      const auto x = [&](size_t d) { return simd::load(leaf.column<T>(d) + base + i); };
      near |= uint64_t{simd::at_most(min_distances(metric, x, box), bound)} << i;
    }
  });
  return near & simd::low_bits(count);
}

// Calls f(ids, distances, near) for each vector of an ordinary leaf's points. With a bound that
// does not change, nothing need be stored between measuring and taking.
template <class Metric, class F>
PKD_INLINE void stream_leaf(const Storage& storage, const Node& node, const Metric& metric,
                            const double* query, double bound, const F& f) {
  const Leaf leaf = storage.leaf(node);
  simd::Doubles held[Metric::kDims + 1];  // or each store would make them be loaded again
  for (size_t d = 0; d < Metric::kDims; ++d) held[d] = simd::splat(query[d]);
  storage.with_precision([&, size = node.size]<class T>(T) PKD_LAMBDA {
    const auto step = [&](size_t i, unsigned present) PKD_LAMBDA {
      const simd::Doubles found = metric.fold([&](size_t d) PKD_LAMBDA {
        const simd::Doubles x = Metric::kDims ? held[d] : simd::splat(query[d]);
        return metric.wrap(simd::load(leaf.column<T>(d) + i) - x, d);
      });
      f(leaf.ids + i, found, simd::at_most(found, bound) & present);
    };
    size_t i = 0;
    for (; i + simd::kLanes < size; i += simd::kLanes) step(i, ~0U);
    step(i, (1U << (size - i)) - 1);
  });
}

// Calls take(block) for a leaf's points, until it returns false. `allowed` may be null. A heavy
// leaf gives only its first `most`.
template <class Metric, class Take>
PKD_INLINE void scan_leaf(const Storage& storage, const Node& node, const Metric& metric,
                          const double* query, double bound, const uint8_t* allowed,
                          const Take& take, size_t most = SIZE_MAX) {
  const Leaf leaf = storage.leaf(node);
  Block block;
  const size_t size = node.is_heavy() ? std::min(node.size, most) : node.size;
  for (size_t base = 0; base < size; base += Block::kCapacity) {
    block.ids = leaf.ids + base;
    block.count = std::min(Block::kCapacity, size - base);
    if (node.is_heavy()) [[unlikely]] {
      block.fill(distance(metric, storage.box(node).lo, query));
    } else if (storage.single()) {
      block.measure(metric, query, leaf.column<float>(0) + base, leaf.stride, bound);
    } else {
      block.measure(metric, query, leaf.column<double>(0) + base, leaf.stride, bound);
    }
    if (allowed) block.hide(allowed);
    if (allowed || node.is_heavy()) block.near = block.within(bound);
    if (!take(block)) return;
  }
}

}  // namespace pkd
