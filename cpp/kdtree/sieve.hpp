// The sieve of the Pkd-tree paper (Algorithm 1): one round of data movement that groups rows by
// their bucket in a skeleton. It serves construction, both updates and the ordering of queries.
#pragma once

#include <array>

#include "kdtree/skeleton.hpp"

namespace pkd {

// Bucket b is the rows [offsets[b], offsets[b + 1]).
using BucketOffsets = std::array<size_t, Skeleton::kMaxBuckets + 1>;

// Writes the rows and `more` to `out`, tagged, keeping their order within each bucket.
template <class T>
BucketOffsets sieve(const Skeleton& skeleton, Rows<T> rows, T* out, size_t threads,
                    Rows<T> more = {});

// The same for rows that are made: once to count them, and once more to place them.
template <class T>
BucketOffsets sieve(const Skeleton& skeleton, const MadeRows<T>& rows, T* out, size_t threads);

// The same on one thread, with the rows' numbers kept apart from their coordinates.
template <class T>
BucketOffsets sieve_untagged(const Skeleton& skeleton, Rows<T> rows, T* out, Id* numbers);

// The rows below a slot of the skeleton are [first, second).
inline std::pair<size_t, size_t> rows_of(const Skeleton& skeleton, const BucketOffsets& offsets,
                                         size_t slot) {
  const auto [first, last] = skeleton.buckets_of(slot);
  return {offsets[first], offsets[last]};
}

}  // namespace pkd
