// Finds, in float32, a few candidates that are sure to include each lane's k nearest points.
//
// Why float32 loses nothing.
//
// Lengths here are in units of 1 / scale. With origin o, a query q and a point x at distance d, let
// u = 2^-24. Each offset is rounded within u of itself (the float64 subtraction before it adds only
// 2^-53), and so is the difference of two. As |x - o| <= |q - o| + d, the vector of differences is
// within u (2 |q - o| + 2 d) of x - q. Summing up to 8 squares, fused or not, moves the root by at
// most 5 u d more. So the root f of a float32 distance has
//
//   |f - d| <= e + 8 u d,   e = 2.1 u |q - o| + floor,
//
// where the floor covers what is absolute: underflow in float32, whether gradual or flushed; the
// reported distances themselves, which underflow below 1e-150; and the float64 rounding of a
// periodic image. Overflow cannot happen: a packet with an offset beyond kMostOffset is declined.
//
// If k candidates have f <= F, the true k-th distance is at most (F + e) / (1 - 8 u), and every
// point that near, or reported as that near, has f <= (F + 2 e) (1 + 17 u). The threshold is the
// square of that, with 32 u for its own rounding. It never drops a point that belongs in the
// answer, and all that it keeps are measured and ordered exactly.
#pragma once

#include "base/instrumentation.hpp"
#include "search/knn/candidates.hpp"
#include "search/knn/least_keys.hpp"
#include "search/leaf_scan.hpp"

namespace pkd {

// D is the dimension, or 0 if it is known only at run time. It is a visitor for PacketWalk.
template <size_t D>
class FloatFilter {
 public:
  static constexpr bool kShrinking = true;

  // `extent` is the widest side of the tree's box or of its periodic cell.
  FloatFilter(const Storage& storage, Mask mask, size_t k, double upper_bound, double extent,
              bool periodic)
      : candidates(storage.dims()), keys(k), storage_(storage), mask_(mask), k_(k) {
    const double scale = candidates.scale = std::ldexp(1, kExtentBits - std::ilogb(extent));
    floor_ = float(0x1p-58 + scale * (1e-150 + (periodic ? kImageError * extent : 0)));
    limit_ = float(std::clamp(upper_bound * scale, 0.0, 8 * Candidates<D>::kMostOffset));
    unscale_ = 1 / scale;
  }

  [[nodiscard]] size_t dims() const { return candidates.dims(); }

  // The most candidates that a key can number, which is a power of two.
  [[nodiscard]] size_t capacity() const { return capacity_; }
  void set_capacity(size_t capacity) { candidates.reserve(capacity_ = capacity); }
  // Whether the packet has outgrown that capacity. Its search is then worthless, and ends at once.
  [[nodiscard]] bool overflowed() const { return overflowed_; }

  // Whether every offset between the packet and the tree's points is in range.
  [[nodiscard]] bool in_range(const Packet& packet) const {
    const Box box = box_of(storage_.root(), dims());
    const double most = Candidates<D>::kMostOffset / 4 / candidates.scale;
    return both_halves([&](size_t half) {
             simd::Doubles farthest{};
             for (size_t d = 0; d < dims(); ++d)
               farthest = simd::max(farthest, simd::abs(packet.axes[d].half(half) - box.lo[d]));
             return simd::at_most(farthest, most);
           }) == simd::low_bits(kWidth);
  }

  void start(const Packet& packet) {
    set_origin(packet);
    simd::Floats square{};
    for (size_t d = 0; d < dims(); ++d) {
      queries_[d] = candidates.offset(packet.axes[d].half(0), packet.axes[d].half(1), d);
      square += queries_[d] * queries_[d];
    }
    error_ = simd::sqrt(square) * (2.1F * kUnit) + floor_;
    candidates.size = ranked_ = 0;
    overflowed_ = false;
    keys.clear();
    set_threshold(simd::splat(limit_));
  }

  // The queries keep their offsets, so moving the origin moves them to a periodic image.
  void set_origin(const Packet& packet) {
    for (size_t d = 0; d < dims(); ++d) candidates.set_origin(d, packet.axes[d].values[0]);
  }

  // How far each lane must still look, in the tree's own units.
  [[nodiscard]] Lanes reach() const {
    Lanes reach;
    for (const size_t half : {0U, 1U})
      reach.set_half(
          half,
          simd::load(reinterpret_cast<const float*>(&reach_) + half * simd::kLanes) * unscale_);
    return reach;
  }
  [[nodiscard]] double farthest_reach() const { return double(simd::highest(reach_)) * unscale_; }

  // The greatest key that each lane must measure exactly.
  [[nodiscard]] simd::Keys greatest_keys() const {
    return simd::Keys(threshold_) | int32_t(capacity_ - 1);
  }

  // Bit i says whether candidate `first + i` is within a lane's threshold, for up to 64 of them.
  // The candidates must have been padded.
  [[nodiscard]] uint64_t within_threshold(size_t lane, size_t first) const {
    uint64_t near = 0;
    for (size_t at = first; at < std::min(first + 64, candidates.size); at += kWidth) {
      const simd::Floats found = squares(
          dims(), [&](size_t d) { return simd::load_floats(candidates.offsets(d) + at); },
          [&](size_t d) { return queries_[d][lane]; });
      near |= uint64_t{simd::at_most(found, simd::splat(threshold_[lane]))} << (at - first);
    }
    return near;
  }

  // Offsets round the same way for a box as for its points, so this never exceeds their squares.
  [[nodiscard]] PKD_INLINE unsigned reached(const Node& node) const {
    alignas(64) float corners[2 * Packet::kMostDims];
    candidates.box_offsets(box_of(node, dims()), corners);
    const auto nearest = [&](size_t d) PKD_LAMBDA {
      return simd::min(simd::max(queries_[d], simd::splat(corners[d])),
                       simd::splat(corners[dims() + d]));
    };
    return simd::at_most(squares(dims(), nearest, [&](size_t d) PKD_LAMBDA { return queries_[d]; }),
                         threshold_);
  }

  void leaf(const Node& node, unsigned lanes) {
    gather(node, lanes);
    if (candidates.size - ranked_ >= keys.batch()) rank_some();
  }

  // A leaf that a query falls in comes before there is any threshold, so all its points are taken.
  void home_leaf(const Node& node) { gather(node, 0); }

  // These give the new candidates their keys, and lower the thresholds. The first may leave a few
  // candidates for later; after the second, no more may be added.
  void rank_some() {
    if (candidates.size >= k_) rank_up_to(candidates.size & -keys.step());
  }
  void rank_all() {
    if (overflowed_) return;
    candidates.pad();
    rank_up_to((candidates.size + keys.step() - 1) & -keys.step());
  }

  Candidates<D> candidates;
  LeastKeys keys;

 private:
  static constexpr size_t kWidth = Lanes::kCount;
  static constexpr float kUnit = 0x1p-24F;
  // Every sum of squares starts from this, so that no key is denormal.
  static constexpr float kLeastSquare = 0x1p-120F;
  // The extent is scaled to this, which leaves room both for far queries and for close points.
  static constexpr int kExtentBits = 36;
  // On each axis, a periodic image and the wrapped difference that it stands for are together
  // rounded by at most 3 * 2^-53 of the extent. Seven axes make that 7.94 * 2^-53; this is 32.
  static constexpr double kImageError = 0x1p-48;

  // `farthest` is each lane's F of the argument above.
  PKD_INLINE void set_threshold(simd::Floats farthest) {
    reach_ = (farthest + 2 * error_) * (1 + 32 * kUnit);
    threshold_ = reach_ * reach_;
  }

  // Adds the points of a leaf that are within the threshold of one of these lanes;
  // with no lanes, all of them.
  void gather(const Node& node, unsigned lanes) {
    const Leaf leaf = storage_.leaf(node);
    filtered_.count += node.measured_size();
    if (node.is_heavy()) [[unlikely]] {
      for (size_t i = 0, taken = 0; i < node.size && taken < k_ && has_room(); ++i) {
        if (mask_ && !mask_.allowed(leaf.ids + i, 1)) continue;
        candidates.add(storage_.box(node).lo, leaf.ids[i]);
        ++taken;
      }
      has_room();
      return;
    }
    for (size_t base = 0; base < node.size && !overflowed_; base += Block::kCapacity) {
      const size_t count = std::min(Block::kCapacity, node.size - base);
      const auto choose = [&](const auto& offsets, size_t vectors) PKD_LAMBDA {
        const uint64_t chosen = lanes ? wanted(offsets, vectors, lanes) : ~uint64_t{0};
        return mask_ ? mask_.allowed(leaf.ids + base, chosen & simd::low_bits(count)) : chosen;
      };
      storage_.with_precision([&]<class T>(T) PKD_LAMBDA {
        candidates.add(leaf.column<T>(0) + base, leaf.stride, leaf.ids + base, count, choose);
      });
      has_room();
    }
  }

  // If there is no room, a negative threshold ends the walk.
  PKD_INLINE bool has_room() {
    if (candidates.size <= capacity_) [[likely]]
      return true;
    overflowed_ = true;
    threshold_ = simd::splat(-1.0F);
    return false;
  }

  // The float32 squared distances of point(axis) from query(axis); one of them is the same in all
  // lanes. Every kernel uses this, so that they agree.
  template <class Point, class Query>
  PKD_INLINE simd::Floats squares(size_t count, const Point& point, const Query& query) const {
    simd::Floats sum = simd::splat(kLeastSquare);
    for (size_t d = 0; d < (D ? D : count); ++d) {
      const simd::Floats gap = query(d) - point(d);
      sum = simd::fused(gap, gap, sum);
    }
    return sum;
  }

  // Points go in the lanes here, since most leaves matter to few of the queries.
  PKD_INLINE uint64_t wanted(const typename Candidates<D>::Offsets& offsets, size_t vectors,
                             unsigned lanes) const {
    constexpr size_t kAtOnce = 4;  // vectors of points, which share each query's loads
    uint64_t chosen = 0;
    for (size_t first = 0; first < vectors; first += kAtOnce) {
      simd::Floats spare[kAtOnce];
      unrolled<kAtOnce>([&](auto v) PKD_LAMBDA { spare[v] = simd::splat(-1.0F); });
      for_each_bit(lanes, [&](size_t lane) PKD_LAMBDA {
        unrolled<kAtOnce>([&](auto v) PKD_LAMBDA {
          const simd::Floats found = squares(
              dims(),
              [&](size_t d) PKD_LAMBDA { return offsets[std::min(first + v, vectors - 1)][d]; },
              [&](size_t d) PKD_LAMBDA { return queries_[d][lane]; });
          spare[v] = simd::max(threshold_[lane] - found, spare[v]);
        });
      });
      unrolled<kAtOnce>([&](auto v) PKD_LAMBDA {
        chosen |= uint64_t{simd::at_most(simd::Floats{}, spare[v])} << (first + v) * kWidth;
      });
    }
    return chosen;
  }

  [[gnu::noinline]] void rank_up_to(size_t end) {
    if (overflowed_ || end == ranked_) return;
    const float* columns[Packet::kMostDims];
    simd::Floats queries[D ? D : Packet::kMostDims];
    const size_t count = dims();
    for (size_t d = 0; d < count; ++d) {
      columns[d] = candidates.offsets(d);
      queries[d] = queries_[d];
    }
    const simd::Keys distance_bits = simd::Keys{} - int32_t(capacity_);
    keys.take(std::exchange(ranked_, end), end, [&](size_t i) PKD_LAMBDA {
      const simd::Floats found = squares(
          count, [&](size_t d) PKD_LAMBDA { return columns[d][i]; },
          [&](size_t d) PKD_LAMBDA { return queries[d]; });
      return (simd::Keys(found) & distance_bits) | int32_t(i);
    });
    const auto farthest = simd::Floats(keys[k_ - 1] | ~distance_bits);
    set_threshold(simd::min(simd::sqrt(farthest), simd::splat(limit_)));
  }

  const Storage& storage_;
  Mask mask_;
  size_t k_;
  float floor_;
  float limit_;  // the upper bound, scaled
  double unscale_;
  size_t capacity_ = 0;
  Tally filtered_{work_done.filtered};

  // These describe the packet in hand.
  simd::Floats queries_[Packet::kMostDims];  // as offsets from the origin
  simd::Floats error_;                       // e of the argument above
  simd::Floats reach_;
  simd::Floats threshold_;  // the square of the reach
  size_t ranked_ = 0;       // the candidates before this have keys
  bool overflowed_ = false;
};

}  // namespace pkd
