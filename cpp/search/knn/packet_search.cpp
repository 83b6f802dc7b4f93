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

#include "search/knn/packet_search.hpp"

#include "base/work.hpp"
#include "search/knn/candidates.hpp"
#include "search/knn/exact_ranks.hpp"
#include "search/knn/least_keys.hpp"

namespace pkd {
namespace {

constexpr size_t kWidth = Lanes::kCount;
constexpr float kUnit = 0x1p-24F;
// Every sum of squares starts from this, so that no key is denormal.
constexpr float kLeastSquare = 0x1p-120F;
// The tree's extent is scaled to this, which leaves room both for far queries and for close points.
constexpr int kExtentBits = 36;
// Beyond these, float64 itself runs out of range somewhere between the scale and a distance.
constexpr double kLeastExtent = 1e-100;
constexpr double kMostExtent = 1e100;

// The widest side of the tree's box or of its periodic cell; 1 if there is none.
double extent_of(const Tree& tree) {
  const Box box = box_of(tree.storage().root(), tree.dims());
  double extent = 0;
  for (size_t d = 0; d < tree.dims(); ++d) extent = std::max(extent, box.hi[d] - box.lo[d]);
  for (const double length : tree.settings().period) {
    if (length < kInfinity) extent = std::max(extent, length);
  }
  return extent > 0 ? extent : 1;
}

template <size_t D>
class Search final : public PacketSearch {
 public:
  static constexpr bool kShrinking = true;

  Search(const Tree& tree, const KnnOptions& options, const ResultWriter& writer)
      : storage_(tree.storage()),
        period_(tree.settings().period),
        writer_(writer),
        mask_(options),
        k_(writer.k),
        upper_bound_(options.upper_bound),
        metric_(tree.dims()),
        walk_(storage_),
        candidates_(tree.dims()),
        keys_(k_) {
    const double extent = extent_of(tree);
    const double scale = candidates_.scale = std::ldexp(1, kExtentBits - std::ilogb(extent));
    floor_ = float(0x1p-58 + scale * (1e-150 + (period_.empty() ? 0 : 0x1p-50 * extent)));
    limit_ = float(std::clamp(upper_bound_ * scale, 0.0, 8 * Candidates<D>::kMostOffset));
    unscale_ = 1 / scale;
    set_capacity(std::bit_ceil(kUsualCandidates + kUsualPerNeighbour * k_));
  }

  unsigned answer(Packet& packet) override {
    if (resting_ > 0) {
      --resting_;
      return packet.used();
    }
    if (!in_range(packet)) return packet.used();
    for (size_t lane = 0; lane < packet.size; ++lane) writer_.prefetch(packet.tags[lane]);
    while (!search(packet)) {
      if (capacity_ >= kWidth * (kUsualCandidates + kUsualPerNeighbour * k_)) {
        // More than all the lanes could need apart: float32 cannot tell these points from each
        // other. Where that goes on, ever fewer packets try.
        resting_ = std::exchange(next_rest_, std::min(2 * next_rest_ + 1, kLongestRest));
        return packet.used();
      }
      set_capacity(2 * capacity_);
    }
    next_rest_ = 0;
    wrapped_ ? finish(Minkowski(dims(), 2, period_), packet) : finish(metric_, packet);
    packed_.count += size_t(std::popcount(packet.used() & ~declined_));
    return packet.used() & declined_;
  }

  // Offsets round the same way for a box as for its points, so this never exceeds their squares.
  [[nodiscard]] PKD_INLINE unsigned reached(const Node& node) const {
    alignas(64) float corners[2 * Packet::kMostDims];
    candidates_.box_offsets(box_of(node, dims()), corners);
    const auto nearest = [&](size_t d) PKD_LAMBDA {
      return simd::min(simd::max(queries_[d], simd::splat(corners[d])),
                       simd::splat(corners[dims() + d]));
    };
    return simd::at_most(squares(dims(), nearest, [&](size_t d) PKD_LAMBDA { return queries_[d]; }),
                         threshold_);
  }

  void leaf(const Node& node, unsigned lanes) {
    gather(node, lanes);
    if (candidates_.size - ranked_ >= keys_.batch() && candidates_.size >= k_) rank(false);
  }

 private:
  // What one query alone lets through: its home leaf, and then a few times k.
  static constexpr size_t kUsualCandidates = 128;
  static constexpr size_t kUsualPerNeighbour = 3;
  static constexpr size_t kLastingCrowd = 32 * kWidth;  // several packets of nothing but ties
  static constexpr size_t kLongestRest = 63;  // packets; the tries then cost next to nothing

  [[nodiscard]] size_t dims() const { return metric_.dims(); }

  void set_capacity(size_t capacity) {
    capacity_ = capacity;
    candidates_.reserve(capacity);
  }

  bool in_range(const Packet& packet) const {
    const Box box = box_of(storage_.root(), dims());
    const double most = Candidates<D>::kMostOffset / 4 / candidates_.scale;
    return both_halves([&](size_t half) {
             simd::Doubles farthest{};
             for (size_t d = 0; d < dims(); ++d)
               farthest = simd::max(farthest, simd::abs(packet.axes[d].half(half) - box.lo[d]));
             return simd::at_most(farthest, most);
           }) == simd::low_bits(kWidth);
  }

  // Returns false if the candidates outgrow their numbers.
  bool search(Packet& packet) {
    start(packet);
    walk_.descend(
        packet, dims(), [&](const Node& home) { gather(home, 0); },
        [&] {
          if (candidates_.size >= k_) rank(false);
          return double(simd::highest(reach_)) * unscale_;
        });
    walk(packet);
    if (!period_.empty()) search_images(packet);
    if (!full_) rank(true);
    return !full_;
  }

  [[gnu::noinline]] void walk(const Packet& packet) { walk_.run(packet, dims(), *this); }

  void start(const Packet& packet) {
    simd::Floats square{};
    for (size_t d = 0; d < dims(); ++d) {
      candidates_.set_origin(d, packet.axes[d].values[0]);
      queries_[d] = candidates_.offset(packet.axes[d].half(0), packet.axes[d].half(1), d);
      square += queries_[d] * queries_[d];
    }
    error_ = simd::sqrt(square) * (2.1F * kUnit) + floor_;
    candidates_.size = ranked_ = 0;
    declined_ = 0;
    full_ = wrapped_ = false;
    keys_.clear();
    walk_.clear();
    set_threshold(simd::splat(limit_));
  }

  // From each lane's F.
  PKD_INLINE void set_threshold(simd::Floats farthest) {
    reach_ = (farthest + 2 * error_) * (1 + 32 * kUnit);
    threshold_ = reach_ * reach_;
  }

  // Adds the points of a leaf that are within the threshold of one of these lanes; all, for none.
  void gather(const Node& node, unsigned lanes) {
    const Leaf leaf = storage_.leaf(node);
    filtered_.count += node.is_heavy() ? 1 : node.size;
    if (node.is_heavy()) [[unlikely]] {
      for (size_t i = 0, taken = 0; i < node.size && taken < k_ && has_room(); ++i) {
        if (mask_ && !mask_.allowed(leaf.ids + i, 1)) continue;
        candidates_.add(storage_.box(node).lo, leaf.ids[i]);
        ++taken;
      }
      has_room();
      return;
    }
    for (size_t base = 0; base < node.size && !full_; base += Block::kCapacity) {
      const size_t count = std::min(Block::kCapacity, node.size - base);
      const auto choose = [&](const auto& offsets, size_t vectors) PKD_LAMBDA {
        const uint64_t chosen = lanes ? wanted(offsets, vectors, lanes) : ~uint64_t{0};
        return mask_ ? mask_.allowed(leaf.ids + base, chosen & simd::low_bits(count)) : chosen;
      };
      storage_.with_precision([&]<class T>(T) PKD_LAMBDA {
        candidates_.add(leaf.column<T>(0) + base, leaf.stride, leaf.ids + base, count, choose);
      });
      has_room();
    }
  }

  // If not, the walk ends.
  PKD_INLINE bool has_room() {
    if (candidates_.size <= capacity_) [[likely]]
      return true;
    full_ = true;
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

  // Gives the new candidates their keys, and lowers the thresholds.
  [[gnu::noinline]] void rank(bool all) {
    if (full_) return;
    const size_t step = keys_.step();
    const size_t end = (candidates_.size + (all ? step - 1 : 0)) & -step;
    if (end == ranked_) return;
    if (all) candidates_.pad();
    const float* columns[Packet::kMostDims];
    simd::Floats queries[D ? D : Packet::kMostDims];
    const size_t count = dims();
    for (size_t d = 0; d < count; ++d) {
      columns[d] = candidates_.offsets(d);
      queries[d] = queries_[d];
    }
    const simd::Keys distance_bits = simd::Keys{} - int32_t(capacity_);
    keys_.take(std::exchange(ranked_, end), end, [&](size_t i) PKD_LAMBDA {
      const simd::Floats found = squares(
          count, [&](size_t d) PKD_LAMBDA { return columns[d][i]; },
          [&](size_t d) PKD_LAMBDA { return queries[d]; });
      return (simd::Keys(found) & distance_bits) | int32_t(i);
    });
    const auto farthest = simd::Floats(keys_[k_ - 1] | ~distance_bits);
    set_threshold(simd::min(simd::sqrt(farthest), simd::splat(limit_)));
  }

  // Searches again from each image of the packet whose balls reach into the periodic cell. Only
  // one image of a point can lie in a ball narrower than the cell; wider ones are declined.
  void search_images(const Packet& packet) {
    unsigned crossing[Packet::kMostDims][3];  // the lanes that need each shift: none, up, down
    size_t images = 1;
    for (size_t d = 0; d < dims() && !full_; ++d) {
      const auto reach = [&](const auto& gap) {
        return packet.used() & both_halves([&](size_t half) {
                 const simd::Doubles x = gap(packet.axes[d].half(half));
                 return simd::at_most(
                     x, simd::load(reinterpret_cast<const float*>(&reach_) + half * simd::kLanes) *
                            unscale_);
               });
      };
      const double length = period_[d];
      crossing[d][0] = packet.used();
      crossing[d][1] = length < kInfinity ? reach([](simd::Doubles x) { return x; }) : 0;
      crossing[d][2] = reach([&](simd::Doubles x) { return length - x; });
      constexpr double kOneImage = 0.49;  // a ball of half the period, once rounded, could hold two
      declined_ |= reach([&](simd::Doubles /*x*/) { return simd::splat(kOneImage * length); });
      if (crossing[d][1] | crossing[d][2]) images *= 3;
    }
    wrapped_ = images > 1;
    for (size_t image = 1; image < images && !full_; ++image) {
      double shifts[Packet::kMostDims]{};
      unsigned lanes = ~declined_;
      for (size_t d = 0, digits = image; d < dims(); ++d) {
        if (!(crossing[d][1] | crossing[d][2])) continue;
        lanes &= crossing[d][digits % 3];
        shifts[d] = digits % 3 == 0 ? 0 : digits % 3 == 1 ? period_[d] : -period_[d];
        digits /= 3;
      }
      if (!lanes) continue;
      Packet moved;
      for (size_t d = 0; d < dims(); ++d) {
        for (const size_t half : {0U, 1U})
          moved.axes[d].set_half(half, packet.axes[d].half(half) + shifts[d]);
        candidates_.set_origin(d, moved.axes[d].values[0]);
      }
      walk_.push(storage_.root(), lanes);
      walk(moved);
    }
  }

  // Measures the candidates whose keys are within the threshold, and writes the results.
  template <class Metric>
  void finish(const Metric& metric, const Packet& packet) {
    const auto number_bits = int32_t(capacity_ - 1);
    const simd::Keys greatest = simd::Keys(threshold_) | number_bits;
    const unsigned lanes = packet.used() & ~declined_;
    unsigned crowded = lanes & simd::bits(keys_[keys_.size() - 1] <= greatest);
    ranks_.start(keys_.size());
    const double* exact[Packet::kMostDims];
    for (size_t d = 0; d < dims(); ++d) exact[d] = candidates_.exact(d);
    const auto* const ids = reinterpret_cast<const double*>(candidates_.ids());
    for (size_t row = 0; row < keys_.size(); ++row) {
      const simd::Keys within = keys_[row] <= greatest;
      if (row >= k_ && !(simd::bits(within) & lanes & ~crowded)) break;
      alignas(64) uint32_t numbers[kWidth];
      alignas(64) float absent[kWidth];
      simd::store(numbers, keys_[row] & number_bits & within);
      simd::store(absent, within ? simd::Floats{} : simd::splat(INFINITY));
      simd::keep_in_memory(numbers);
      unrolled<2>([&](auto half) PKD_LAMBDA {
        const auto pick = [&](const double* column) PKD_LAMBDA {
          return simd::gather(
              [&](size_t lane) PKD_LAMBDA { return column[numbers[half * simd::kLanes + lane]]; });
        };
        const simd::Doubles found =
            simd::load(absent + half * simd::kLanes) +
            simd::sqrt(metric.fold([&](size_t d) PKD_LAMBDA {
              return metric.wrap(pick(exact[d]) - packet.axes[d].half(half), d);
            }));
        const simd::Longs counts = found < upper_bound_;
        ranks_.set(half, counts ? found : simd::splat(kInfinity),
                   counts ? simd::Longs(pick(ids)) : simd::Longs{} + writer_.missing());
      });
      ranks_.next();
    }
    if (!ranks_.sort()) crowded = lanes;
    for_each_bit(lanes & ~crowded, [&, rows = ranks_.rows()](size_t lane) PKD_LAMBDA {
      writer_.write(
          packet.tags[lane], k_,
          [&](size_t row) PKD_LAMBDA { return rows[row].distances.values[lane]; },
          [&](size_t row) PKD_LAMBDA { return rows[row].ids[lane]; });
    });
    for_each_bit(crowded, [&](size_t lane) {
      settle_ties(metric, packet.queries[lane], lane);
      while (found_.size > 0 && !(found_.distances[found_.size - 1] < upper_bound_)) --found_.size;
      writer_.write(packet.tags[lane], {found_.distances.data(), found_.ids.data(), found_.size});
    });
    // More keys cost less than settling over an eighth of the lanes that way, packet after packet.
    crowding_ = std::max(crowding_ + size_t(std::popcount(crowded)) * 8, kWidth) - kWidth;
    if (crowding_ > kLastingCrowd) {
      keys_.widen(k_);
      crowding_ = 0;
    }
  }

  // A lane with more ties than it keeps keys. They are all among the candidates.
  template <class Metric>
  void settle_ties(const Metric& metric, const double* query, size_t lane) {
    candidates_.pad();
    found_.size = 0;
    found_.make_room(candidates_.size);
    for (size_t base = 0; base < candidates_.size; base += 64) {
      uint64_t near = 0;
      for (size_t at = base; at < std::min(base + 64, candidates_.size); at += kWidth) {
        const simd::Floats found = squares(
            dims(), [&](size_t d) { return simd::load_floats(candidates_.offsets(d) + at); },
            [&](size_t d) { return queries_[d][lane]; });
        near |= uint64_t{simd::at_most(found, simd::splat(threshold_[lane]))} << (at - base);
      }
      // Ties mostly share a leaf, so they are measured a vector at a time.
      while (near) {
        const size_t first = size_t(std::countr_zero(near)) & -simd::kLanes;
        const auto some = unsigned(near >> first & simd::low_bits(simd::kLanes));
        const size_t at = base + first;
        const simd::Doubles reduced = metric.fold([&](size_t d) PKD_LAMBDA {
          return metric.wrap(simd::load(candidates_.exact(d) + at) - query[d], d);
        });
        compress(&found_.ids[found_.size], simd::load(candidates_.ids() + at), some);
        compress(&found_.distances[found_.size], simd::sqrt(reduced), some);
        found_.size += simd::count(some);
        near ^= uint64_t{some} << first;
      }
    }
    found_.sort_by_distance(k_);
  }

  const Storage& storage_;
  std::span<const double> period_;
  const ResultWriter& writer_;
  Mask mask_;
  size_t k_;
  double upper_bound_;
  Euclidean<D> metric_;
  float floor_;
  float limit_;
  double unscale_;
  size_t capacity_ = 0;  // a power of two: the candidates that a key can number
  Tally filtered_{work_done.filtered};
  Tally packed_{work_done.packed};
  size_t crowding_ = 0;
  size_t resting_ = 0;
  size_t next_rest_ = 0;

  // Of the packet in hand:
  simd::Floats queries_[Packet::kMostDims];
  simd::Floats error_;
  simd::Floats reach_;
  simd::Floats threshold_;  // its square
  size_t ranked_ = 0;       // the candidates before this have keys
  unsigned declined_ = 0;
  bool full_ = false;
  bool wrapped_ = false;
  PacketWalk walk_;
  Candidates<D> candidates_;
  LeastKeys keys_;
  ExactRanks ranks_;
  HitList found_;
};

}  // namespace

bool PacketSearch::suits(const Tree& tree, const KnnOptions& options) {
  // From 8 dimensions up, an open distance and a periodic one are summed in different orders.
  const size_t most_dims = Packet::kMostDims - (tree.settings().period.empty() ? 0 : 1);
  if (options.p != 2 || options.sphere > 0 || options.eps > 0 || options.k > kMostK ||
      tree.dims() > most_dims || tree.size() == 0)
    return false;
  const double extent = extent_of(tree);
  return extent > kLeastExtent && extent < kMostExtent;
}

std::unique_ptr<PacketSearch> PacketSearch::make(const Tree& tree, const KnnOptions& options,
                                                 const ResultWriter& writer) {
  if (tree.dims() == 2) return std::make_unique<Search<2>>(tree, options, writer);
  if (tree.dims() == 3) return std::make_unique<Search<3>>(tree, options, writer);
  return std::make_unique<Search<0>>(tree, options, writer);
}

}  // namespace pkd
