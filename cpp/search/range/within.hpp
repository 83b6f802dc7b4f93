// Collectors for the points within a fixed distance.
#pragma once

#include "search/leaf_scan.hpp"
#include "search/results/hit_list.hpp"

namespace pkd {

class Within {
 public:
  explicit Within(bool with_distances) : with_distances_(with_distances) {}

  // Only ids above `floor` are kept.
  void start(double bound, Id floor = -1) {
    bound_ = bound;
    floor_ = floor;
    found.size = 0;
  }
  [[nodiscard]] double bound() const { return bound_; }
  [[nodiscard]] Needs needs() const { return {.distances = with_distances_}; }

  PKD_INLINE void take(const Block& block) {
    append(block.count, [&](const auto& f) PKD_LAMBDA { block.stream(f); });
  }

  // stream(f) calls f as stream_leaf does, for up to `most` points.
  template <class Stream>
  PKD_INLINE void append(size_t most, const Stream& stream) {
    found.make_room(most);
    double* const distances = with_distances_ ? found.distances.data() : nullptr;
    Id* const ids = found.ids.data();
    size_t size = found.size;
    stream([&, floor = floor_](const Id* from, simd::Doubles measured, unsigned near) PKD_LAMBDA {
      if (simd::kLanes == 2 && !near) return;  // most pairs are empty
      const simd::Longs mine = simd::load(from);
      near &= simd::above(mine, floor);
      compress(ids + size, mine, near);
      if (distances) compress(distances + size, measured, near);
      size += simd::count(near);
    });
    found.size = size;
  }

  void merge(const Within& other) { found.append(other.found); }

  HitList found;  // with reduced distances

 private:
  bool with_distances_;
  double bound_ = 0;
  Id floor_ = -1;
};

class CountWithin {
 public:
  // Only ids above `floor` are counted.
  void start(double bound, Id floor = -1) {
    bound_ = bound;
    floor_ = floor;
    count = 0;
  }
  [[nodiscard]] double bound() const { return bound_; }
  [[nodiscard]] static Needs needs() { return {.distances = false}; }

  PKD_INLINE void take(const Block& block) {
    if (floor_ >= 0) return append(block.count, [&](const auto& f) PKD_LAMBDA { block.stream(f); });
    count += size_t(std::popcount(block.near));
  }

  template <class Stream>
  PKD_INLINE void append(size_t /*most*/, const Stream& stream) {
    size_t sum = 0;
    stream([&, floor = floor_](const Id* ids, simd::Doubles /*measured*/, unsigned near)
               PKD_LAMBDA {
                 sum += simd::count(floor < 0 ? near : near & simd::above(simd::load(ids), floor));
               });
    count += sum;
  }

  // With a floor, each id must be seen.
  bool take_whole(const Node& node) {
    if (floor_ < 0) count += node.size;
    return floor_ < 0;
  }

  void merge(const CountWithin& other) { count += other.count; }

  size_t count = 0;

 private:
  double bound_ = 0;
  Id floor_ = -1;
};

}  // namespace pkd
