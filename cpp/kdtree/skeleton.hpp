// The skeleton of the Pkd-tree paper: the top levels of a tree, small enough to stay in cache.
#pragma once

#include <bit>
#include <numeric>
#include <tuple>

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
    std::fill_n(split, std::max<size_t>(buckets(), 16), kNaN);  // look_up reads at least 16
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

// Uniform, with replacement, as untagged rows. Seeded by size and `seed` alone, so builds repeat
// exactly.
template <class T>
std::vector<T> sample(Rows<T> rows, size_t count, size_t threads = 1, uint64_t seed = 0) {
  constexpr size_t kSamplesPerTask = 512;  // each is a cache miss
  std::vector<T> samples(count * rows.dims);
  parallel_blocks(count, kSamplesPerTask, threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    Random random(rows.size + seed);
                    random.skip(begin);
                    for (size_t i = begin; i < end; ++i) {
                      const T* row = rows[random.below(rows.size)];
                      for (size_t d = 0; d < rows.dims; ++d) samples[i * rows.dims + d] = row[d];
                    }
                  });
  return samples;
}

// Splits a slot's rows at the exact median of their widest axis, and then its children's. `members`
// numbers those rows, and `values` is scratch of the same length.
template <class T>
void split_slot(Skeleton& skeleton, size_t slot, Rows<T> rows, std::span<size_t> members,
                double* values, size_t threads) {
  if (slot >= skeleton.buckets() || members.size() < 2) return;
  size_t axis = 0;
  double widest = 0;
  for (size_t d = 0; d < rows.dims; ++d) {
    for (size_t i = 0; i < members.size(); ++i) values[i] = rows[members[i]][d];
    const auto [lo, hi] = extent(values, members.size());
    if (hi - lo > widest) std::tie(axis, widest) = std::pair(d, hi - lo);
  }
  if (widest == 0) return;
  for (size_t i = 0; i < members.size(); ++i) values[i] = rows[members[i]][axis];
  const Cut cut = median_cut({values, members.size()});
  size_t left = 0;
  for (size_t& member : members) {
    const bool goes_left = rows[member][axis] < cut.split;
    std::swap(member, members[left]);
    left += goes_left;
  }
  skeleton.split[slot] = cut.split;
  skeleton.axis[slot] = uint32_t(axis);
  skeleton.tied[slot] = cut.tied;
  constexpr size_t kWorthSharing = 1024;  // rows; fewer are split before a thread wakes
  parallel_for(2, members.size() < kWorthSharing ? 1 : threads,
               [&](size_t right, size_t /*thread*/) {
                 split_slot(skeleton, 2 * slot + right, rows,
                            right ? members.subspan(left) : members.first(left),
                            values + right * left, threads);
               });
}

// The first levels of a plain kd-tree on the rows.
template <class T>
Skeleton build_skeleton(Rows<T> rows, size_t levels, size_t threads) {
  Skeleton skeleton(levels);
  std::vector<size_t> members(rows.size);
  std::iota(members.begin(), members.end(), 0);
  split_slot(skeleton, 1, rows, members, Buffer<double>(rows.size).data(), threads);
  return skeleton;
}

}  // namespace pkd
