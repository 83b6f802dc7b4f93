// Collectors for the points within a fixed distance.
#pragma once

#include "geometry/hit_list.hpp"
#include "search/leaf_scan.hpp"

namespace pkd {

class Within {
 public:
  // Only ids above `floor` are kept.
  void start(double bound, Id floor = -1) {
    bound_ = bound;
    floor_ = floor;
    found.size = 0;
  }
  [[nodiscard]] double bound() const { return bound_; }
  [[nodiscard]] static size_t enough() { return SIZE_MAX; }

  PKD_INLINE void take(const Block& block) {
    found.make_room(Block::kCapacity);
    double* const distances = found.distances.data();
    Id* const ids = found.ids.data();
    size_t size = found.size;
    for_each_bit(block.near, [&, floor = floor_, from = block.ids](size_t i) {
      const Id id = from[i];
      distances[size] = block.distances[i];
      ids[size] = id;
      size += id > floor;
    });
    found.size = size;
  }

  HitList found;  // with reduced distances

 private:
  double bound_ = 0;
  Id floor_ = -1;
};

class CountWithin {
 public:
  explicit CountWithin(double bound) : bound_(bound) {}

  [[nodiscard]] double bound() const { return bound_; }
  [[nodiscard]] static size_t enough() { return SIZE_MAX; }
  PKD_INLINE void take(const Block& block) { count += size_t(std::popcount(block.near)); }
  bool swallow(const Node& node) {
    count += node.size;
    return true;
  }

  size_t count = 0;

 private:
  double bound_;
};

}  // namespace pkd
