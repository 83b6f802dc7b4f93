// Collectors for the k nearest points.
//
// Ties are judged on the distances that are reported, and different reduced distances can share a
// root. So the bound always keeps a margin, and the last word goes to an exact sort.
#pragma once

#include "search/leaf_scan.hpp"
#include "search/results/hit_list.hpp"

namespace pkd {

struct Neighbors {
  const double* distances;
  const Id* ids;
  size_t count;
};

template <class Metric>
class NearestOne {
 public:
  NearestOne(const Metric& metric, size_t /*k*/) : metric_(metric) {}

  void start(double bound) {
    bound_ = bound;
    distance_ = kInfinity;
  }
  [[nodiscard]] double bound() const { return bound_; }
  void tighten(double bound) { bound_ = simd::min(bound, bound_); }
  [[nodiscard]] static Needs needs() { return {1, 1}; }

  PKD_INLINE void take(const Block& block) {
    if (block.near) take_least(block, block.least());
  }

  // Finds the least distance in the pass that measures the points.
  PKD_INLINE void take_leaf(const Storage& storage, const Node& node, const double* query) {
    const Leaf leaf = storage.leaf(node);
    if (node.is_heavy()) {
      const double reduced = distance(metric_, box_of(node, Metric::kDims).lo, query);
      if (shrink_to(reduced)) consider(reduced, leaf.ids);
      return;
    }
    Block block;
    block.ids = leaf.ids;
    block.count = node.size;
    take_least(block, storage.with_precision([&]<class T>(T) PKD_LAMBDA {
      return block.measure_least(metric_, query, leaf.column<T>(0), leaf.stride);
    }));
  }

  void merge(const NearestOne& other) {
    if (other.distance_ == kInfinity) return;
    if (std::pair(other.distance_, *other.id_) > std::pair(distance_, id_ ? *id_ : 0)) return;
    distance_ = other.distance_;
    id_ = other.id_;
  }

  [[nodiscard]] Neighbors finish() const { return {&distance_, id_, distance_ < kInfinity}; }

 private:
  // Returns whether the distance was within the bound.
  PKD_INLINE bool shrink_to(double reduced) {
    if (reduced > bound_) return false;
    bound_ = simd::min(metric_.tied(reduced), bound_);
    return true;
  }

  PKD_INLINE void take_least(const Block& block, double least) {
    if (!shrink_to(least)) return;
    for_each_bit(block.within(bound_),
                 [&](size_t i) PKD_LAMBDA { consider(block.distances[i], block.ids + i); });
  }

  // The id is read only for a tie: it lies on a cache line of its own.
  PKD_INLINE void consider(double reduced, const Id* id) {
    const double found = metric_.root(reduced);
    if (found == distance_ ? *id < *id_ : found < distance_) {
      distance_ = found;
      id_ = id;
      simd::prefetch(id_);
    }
  }

  Metric metric_;
  double bound_ = 0;
  double distance_ = 0;
  const Id* id_ = nullptr;
};

// The smallest distances so far, each cut to its top 32 bits and kept sorted in vectors: entry i
// is lane i / Vectors of vector i % Vectors. Inserting takes only min and max.
template <size_t Vectors>
struct SortedKeys {
  static constexpr int32_t kNone = 0x7feffffe;  // its ceiling is infinity

  simd::Ints keys[Vectors];

  PKD_INLINE void insert(double distance) {
    const simd::Ints key = simd::Ints{} + int32_t(std::bit_cast<int64_t>(distance) >> 32);
    simd::Ints below = simd::shift_up(keys[Vectors - 1]);
#pragma GCC unroll 8
    for (simd::Ints& mine : keys)
      below = std::exchange(mine, simd::max(simd::min(key, mine), below));
  }
};

// A distance above all those that have this key.
PKD_INLINE double ceiling(int32_t key) { return std::bit_cast<double>(int64_t{key + 2} << 32); }

template <class Metric>
class NearestMany {
 public:
  NearestMany(const Metric& metric, size_t k) : metric_(metric), k_(k) {}

  void start(double bound) {
    bound_ = bound;
    found_.size = 0;
    select_at_ = k_ <= kMostKeys ? kMostUnselected : k_;
    std::fill_n(keys_, kMostKeys, SortedKeys<1>::kNone);
  }
  [[nodiscard]] double bound() const { return bound_; }
  void tighten(double bound) { bound_ = simd::min(bound, bound_); }
  [[nodiscard]] Needs needs() const { return {k_, k_}; }

  PKD_INLINE void take(Block& block) {
    if (block.near) take_near(block);
  }

  // No more points may be taken afterwards.
  void merge(const NearestMany& other) {
    found_.append(other.found_);
    tighten(other.bound_);
    drop_beyond_bound();
  }

  [[gnu::noinline]] Neighbors finish() {
    if (k_ > kMostKeys && found_.size > k_ + k_ / kSortedPerSpare) select();
    drop_beyond_bound();
    metric_.roots(found_.distances.data(), found_.size);
    found_.sort_by_distance(k_);
    return {found_.distances.data(), found_.ids.data(), found_.size};
  }

  // After finish().
  [[nodiscard]] const HitList& found() const { return found_; }

 private:
  static constexpr size_t kMostKeys = 32;  // eight vectors: half the registers
  // Keys already bound the search, so only a flood of ties calls for a selection.
  static constexpr size_t kMostUnselected = 4 * Block::kCapacity;
  // Sorting one spare candidate in this many costs less than selecting first.
  static constexpr size_t kSortedPerSpare = 8;

  static constexpr size_t kGroups = 16;  // as many as kth_of_16 ranks

  [[gnu::noinline]] void take_near(Block& block) {
    uint64_t mask = block.near;
    if (found_.size == 0 && k_ <= kGroups && size_t(std::popcount(mask)) > kGroups) {
      guess_bound(block);
      mask = block.within(bound_);
    }
    found_.make_room(Block::kCapacity);
    if (k_ <= 8) {
      append_and_rank<2>(block, mask);
    } else if (k_ <= 16) {
      append_and_rank<4>(block, mask);
    } else if (k_ <= kMostKeys) {
      append_and_rank<8>(block, mask);
    } else {
      append(block, mask, [](double /*distance*/) {});
    }
    if (found_.size >= select_at_) select();
  }

  // The k-th smallest of the groups' minima bounds the k-th distance, and spares most inserts.
  PKD_INLINE void guess_bound(const Block& block) {
    double minima[kGroups];
    for (size_t i = 0; i < kGroups; i += simd::kLanes) {
      simd::Doubles least = simd::splat(kInfinity);
      for (size_t j = i; j < block.count; j += kGroups)
        least = simd::min(simd::load(block.distances + j), least);
      simd::store(minima + i, least);
    }
    bound_ = simd::min(metric_.tied(kth_of_16(minima, k_)), bound_);
  }

  template <class Also>
  PKD_INLINE void append(const Block& block, uint64_t mask, const Also& also) {
    double* distances = found_.distances.data() + found_.size;
    Id* ids = found_.ids.data() + found_.size;
    found_.size += size_t(std::popcount(mask));
    for_each_bit(mask, [&](size_t i) {
      *distances++ = block.distances[i];
      *ids++ = block.ids[i];
      also(block.distances[i]);
    });
  }

  template <size_t Vectors>
  PKD_INLINE void append_and_rank(const Block& block, uint64_t mask) {
    SortedKeys<Vectors> sorted;
    for (size_t v = 0; v < Vectors; ++v) sorted.keys[v] = simd::load_as<simd::Ints>(keys_ + 4 * v);
    append(block, mask, [&](double distance) { sorted.insert(distance); });
    for (size_t v = 0; v < Vectors; ++v) simd::store(keys_ + 4 * v, sorted.keys[v]);
    bound_ = simd::min(metric_.tied(ceiling(keys_[(k_ - 1) % Vectors * 4 + (k_ - 1) / Vectors])),
                       bound_);
  }

  void drop_beyond_bound() {
    found_.filter([bound = bound_](Id /*id*/, double distance) { return distance <= bound; });
  }

  // Lowers the bound to about the k-th distance so far. Doubling the threshold keeps the cost
  // linear.
  [[gnu::noinline]] void select() {
    bound_ = simd::min(metric_.tied(found_.distance_of_about(k_, k_ / kSortedPerSpare)), bound_);
    drop_beyond_bound();
    select_at_ = std::max(select_at_, 2 * found_.size);
  }

  Metric metric_;
  size_t k_;
  double bound_ = 0;
  size_t select_at_ = 0;
  alignas(16) int32_t keys_[kMostKeys];
  HitList found_;
};

}  // namespace pkd
