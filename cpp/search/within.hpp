// Collectors for the points within a fixed distance.
#pragma once

#include "base/hit_list.hpp"
#include "search/block.hpp"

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
    uint64_t mask = block.within(bound_);
    if (floor_ >= 0) {
      uint64_t above = 0;
      for (size_t i = 0; i < block.count; i += simd::kLanes)
        above |= uint64_t{simd::bits(simd::load(block.ids + i) > floor_)} << i;
      mask &= above;
    }
    found.make_room(Block::kCapacity);
    double* distances = found.distances.data() + found.size;
    Id* ids = found.ids.data() + found.size;
    found.size += size_t(std::popcount(mask));
    for_each_bit(mask, [&](size_t i) {
      *distances++ = block.distances[i];
      *ids++ = block.ids[i];
    });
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
  PKD_INLINE void take(const Block& block) { count += size_t(std::popcount(block.within(bound_))); }
  bool swallow(const Node& node) {
    count += node.size;
    return true;
  }

  size_t count = 0;

 private:
  double bound_;
};

}  // namespace pkd
