// The skeleton of the Pkd-tree paper: the top levels of a tree, small enough to stay in cache.
#pragma once

#include <bit>
#include <numeric>

#include "base/random.hpp"
#include "kdtree/split.hpp"
#include "kdtree/storage.hpp"

namespace pkd {

// A complete binary tree in heap order: the root is 1, and slots from buckets() up are buckets. A
// slot that does not split has NaN there, which sends every point to its leftmost bucket.
struct Skeleton {
  static constexpr size_t kMaxLevels = 8;  // so that a bucket number fits a byte
  static constexpr size_t kMaxBuckets = size_t{1} << kMaxLevels;

  explicit Skeleton(size_t height) : levels(height) {
    std::fill_n(split, std::max<size_t>(buckets(), 16), NAN);  // look_up reads at least 16
    std::fill_n(axis, buckets(), 0);
  }

  // The fewest levels that leave about `bucket_size` of n points in a bucket.
  static size_t levels_for(size_t n, size_t bucket_size) {
    return std::clamp<size_t>(size_t(std::bit_width(n / (2 * bucket_size))), 1, kMaxLevels);
  }

  [[nodiscard]] size_t buckets() const { return size_t{1} << levels; }
  [[nodiscard]] bool splits(size_t slot) const {
    return slot < buckets() && !std::isnan(split[slot]);
  }

  // The buckets below a slot are [first, second).
  [[nodiscard]] std::pair<size_t, size_t> buckets_of(size_t slot) const {
    const size_t height = levels + 1 - size_t(std::bit_width(slot));
    return {(slot << height) - buckets(), ((slot + 1) << height) - buckets()};
  }

  size_t levels;
  double split[kMaxBuckets];
  uint32_t axis[kMaxBuckets];
  bool tied[kMaxBuckets];  // of a sampled skeleton: the split's median repeats in the sample
};

// The top levels of an existing subtree, and the node at each slot (null below a leaf).
struct FetchedSkeleton : Skeleton {
  FetchedSkeleton(const Storage& storage, Node& top, size_t height) : Skeleton(height) {
    std::fill_n(node, 2 * buckets(), nullptr);
    node[1] = &top;
    for (size_t slot = 1; slot < buckets(); ++slot) {
      if (!node[slot] || node[slot]->is_leaf()) continue;
      split[slot] = node[slot]->split;
      axis[slot] = uint32_t(node[slot]->axis);
      node[2 * slot] = &Storage::left(*node[slot]);
      node[2 * slot + 1] = &storage.right(*node[slot]);
      simd::prefetch(node[2 * slot]);
      simd::prefetch(node[2 * slot + 1]);
    }
  }

  Node* node[2 * kMaxBuckets];
};

// Uniform, with replacement, as untagged rows. Seeded by size alone, so builds repeat exactly.
template <class T>
std::vector<T> sample(Rows<T> rows, size_t count) {
  std::vector<T> samples(count * rows.dims);
  Random random(rows.size);
  for (size_t i = 0; i < count; ++i) {
    const T* row = rows[random.below(rows.size)];
    for (size_t d = 0; d < rows.dims; ++d) samples[i * rows.dims + d] = row[d];
  }
  return samples;
}

// The first levels of a plain kd-tree on the rows: widest axis, exact median.
template <class T>
Skeleton build_skeleton(Rows<T> rows, size_t levels, size_t threads) {
  Skeleton skeleton(levels);
  std::vector<size_t> order(rows.size);
  std::iota(order.begin(), order.end(), 0);
  std::vector<double> all_values(rows.size);
  std::span<size_t> members[2 * Skeleton::kMaxBuckets];
  members[1] = order;
  const auto split_slot = [&](size_t slot) {
    const std::span<size_t> mine = members[slot];
    if (mine.size() < 2) return;
    double* values = &all_values[size_t(mine.data() - order.data())];
    std::vector<double> corners(2 * rows.dims);
    const BoxRef bounds{corners.data(), corners.data() + rows.dims};
    for (size_t d = 0; d < rows.dims; ++d) {
      for (size_t i = 0; i < mine.size(); ++i) values[i] = rows[mine[i]][d];
      std::tie(bounds.lo[d], bounds.hi[d]) = extent(values, mine.size());
    }
    const size_t axis = widest_axis(bounds, rows.dims);
    if (!(bounds.lo[axis] < bounds.hi[axis])) return;
    for (size_t i = 0; i < mine.size(); ++i) values[i] = rows[mine[i]][axis];
    const Cut cut = median_cut({values, mine.size()});
    size_t left = 0;
    for (size_t& member : mine) {
      const bool goes_left = rows[member][axis] < cut.split;
      std::swap(member, mine[left]);
      left += goes_left;
    }
    skeleton.split[slot] = cut.split;
    skeleton.axis[slot] = uint32_t(axis);
    skeleton.tied[slot] = cut.tied;
    members[2 * slot] = mine.first(left);
    members[2 * slot + 1] = mine.subspan(left);
  };
  constexpr size_t kWorthSharing = 1024;  // rows; fewer are split before a thread wakes
  for (size_t first = 1; first < skeleton.buckets(); first *= 2) {
    parallel_for(first, rows.size < kWorthSharing ? 1 : threads,
                 [&](size_t i, size_t /*thread*/) { split_slot(first + i); });
  }
  return skeleton;
}

}  // namespace pkd
