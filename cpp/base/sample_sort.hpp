// A parallel comparison sort, for keys too long for a radix sort.
#pragma once

#include <bit>

#include "base/parallel_algorithms.hpp"
#include "base/random.hpp"

namespace pkd {

// The items must be distinct, or the buckets may be uneven.
template <class T>
Buffer<T> sample_sort(Buffer<T> items, size_t threads) {
  constexpr size_t kBucketSize = 4096;  // items that are sorted in cache
  constexpr size_t kMostBuckets = 1024;
  constexpr size_t kOversampling = 4;
  const size_t n = items.size();
  const size_t buckets = std::bit_floor(std::min(n / kBucketSize, kMostBuckets));
  if (buckets < 2) {
    std::sort(items.begin(), items.end());
    return items;
  }
  std::vector<T> sample(buckets * kOversampling);
  Random random(n);
  for (T& item : sample) item = items[random.below(n)];
  std::sort(sample.begin(), sample.end());

  const size_t chunk = std::max(kStreamGrain, ceil_div(n, 4 * threads));
  const size_t chunks = ceil_div(n, chunk);
  const Buffer<uint16_t> bucket_of(n);
  const Buffer<size_t> next(chunks * buckets);
  parallel_blocks(n, chunk, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    size_t* counts = &next[begin / chunk * buckets];
    std::fill_n(counts, buckets, 0);
    for (size_t i = begin; i < end; ++i) {
      size_t bucket = 0;
      for (size_t step = buckets / 2; step > 0; step /= 2)
        bucket += step * size_t(sample[(bucket + step) * kOversampling] < items[i]);
      ++counts[bucket_of[i] = uint16_t(bucket)];
    }
  });
  counts_to_places(next.data(), chunks, buckets, threads);
  Buffer<T> sorted(n);
  touch_pages(sorted.data(), n * sizeof(T), threads);
  parallel_blocks(n, chunk, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    size_t* places = &next[begin / chunk * buckets];
    for (size_t i = begin; i < end; ++i) sorted[places[bucket_of[i]]++] = items[i];
  });
  const size_t* ends = &next[(chunks - 1) * buckets];
  parallel_for(buckets, threads, [&](size_t bucket, size_t /*thread*/) {
    std::sort(sorted.data() + (bucket ? ends[bucket - 1] : 0), sorted.data() + ends[bucket]);
  });
  return sorted;
}

}  // namespace pkd
