// Finds the coordinates of a query's neighbours, of which a search gives only the ids.
//
// It is a hash table of the points of a few leaves. A thread's queries come in the tree's order, so
// the leaves that one query brings in serve many of the next. The tree's directory of ids would do
// too, but it takes time and memory for every point, however few the queries are.
#pragma once

#include "geometry/moments.hpp"
#include "search/knn/nearest.hpp"

namespace pkd {

class NearbyPoints {
 public:
  // Of the copies in a heavy leaf, a search finds only the k of lowest id.
  NearbyPoints(const Storage& storage, size_t k) : storage_(storage), k_(k) { reset(kFirstSlots); }

  // Null unless the point has been brought in.
  [[nodiscard]] PKD_INLINE const Point3* find(Id id) const {
    const size_t slot = slot_of(id);
    return ids_[slot] == id ? &points_[slot] : nullptr;
  }

  // Brings in a query's neighbours, and may drop any other points.
  template <class Metric>
  [[gnu::noinline]] void bring_in(const Metric& metric, const double* query, Neighbors found) {
    const double bound = reduce_radius(metric, found.distances[found.count - 1]);
    size_t points = 0;
    leaves_.clear();
    const auto enter = [&](const Node& node) {
      if (node.size == 0 || min_distance(metric, query, storage_.box(node)) > bound) return false;
      if (node.is_leaf()) {
        leaves_.push_back(&node);
        points += wanted(node);
      }
      return true;
    };
    storage_.walk(storage_.root(), enter, stack_);
    if (points > kMostPoints + kSlotsPerPoint * found.count) return add_only(found);
    if (kSlotsPerPoint * (used_ + points) > ids_.size()) {
      const size_t next = std::min(2 * ids_.size(), kUsualSlots);
      reset(std::max(next, std::bit_ceil(2 * kSlotsPerPoint * points)));
    }
    for (const Node* leaf : leaves_) add(*leaf);
  }

 private:
  static constexpr Id kEmpty = -1;
  static constexpr size_t kSlotsPerPoint = 4;   // so that nearly every search takes one probe
  static constexpr size_t kFirstSlots = 256;    // so that a call for one query clears little
  static constexpr size_t kUsualSlots = 16384;  // what is used of them fits the second-level cache
  static constexpr size_t kMostPoints = 32768;  // only ties or a huge leafsize bring in more

  [[nodiscard]] size_t wanted(const Node& leaf) const {
    return leaf.is_heavy() ? std::min(leaf.size, k_) : leaf.size;
  }

  // The slot that holds the id, or else the empty one where it belongs. This is Fibonacci hashing.
  [[nodiscard]] PKD_INLINE size_t slot_of(Id id) const {
    size_t slot = uint64_t(id) * 0x9e3779b97f4a7c15 >> shift_;
    while (ids_[slot] != id && ids_[slot] != kEmpty) slot = (slot + 1) & (ids_.size() - 1);
    return slot;
  }

  void reset(size_t slots) {
    if (slots != ids_.size()) {
      ids_ = Buffer<Id>(slots);
      points_ = Buffer<Point3>(slots);
    }
    std::ranges::fill(ids_, kEmpty);
    shift_ = std::countl_zero(uint64_t{slots - 1});
    used_ = 0;
  }

  PKD_INLINE void put(Id id, const Node& leaf, size_t place) {
    const size_t slot = slot_of(id);
    ids_[slot] = id;
    points_[slot] = {};
    storage_.copy_point(leaf, place, points_[slot].data());
  }

  // A leaf is in the table whole, or not at all.
  void add(const Node& leaf) {
    const Id* ids = storage_.leaf(leaf).ids;
    if (find(ids[0])) return;
    for (size_t i = 0; i < wanted(leaf); ++i) put(ids[i], leaf, i);
    used_ += wanted(leaf);
  }

  // This breaks that rule, so it marks the table as full: it is then emptied before the next add().
  void add_only(Neighbors found) {
    const IdSet chosen(std::span(found.ids, found.count));
    reset(std::bit_ceil(kSlotsPerPoint * found.count));
    for (const Node* leaf : leaves_) {
      const Id* ids = storage_.leaf(*leaf).ids;
      for (size_t i = 0; i < wanted(*leaf); ++i) {
        if (chosen.contains(ids[i])) put(ids[i], *leaf, i);
      }
    }
    used_ = ids_.size();
  }

  const Storage& storage_;
  size_t k_;
  Buffer<Id> ids_;
  Buffer<Point3> points_;
  int shift_ = 0;
  size_t used_ = 0;
  std::vector<const Node*> leaves_;
  std::vector<const Node*> stack_;
};

}  // namespace pkd
