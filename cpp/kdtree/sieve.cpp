#include "kdtree/sieve.hpp"

namespace pkd {
namespace {

// Few chunks keep the serial prefix sum short; eight a thread still balance.
constexpr size_t kChunksPerThread = 8;
constexpr size_t kLeastChunk = 2048;    // rows: several for each bucket's counter
constexpr size_t kMostChunk = 1 << 20;  // a few milliseconds, between looks for Ctrl-C

// `Count` rows descend together, without branches, so that their loads overlap.
template <size_t Count, class T>
PKD_INLINE void look_up(const Skeleton& skeleton, const T* row, size_t stride, uint8_t* buckets) {
  size_t slots[Count];
  std::fill_n(slots, Count, 1);
  for (size_t level = skeleton.levels; level > 0; --level) {
#pragma GCC unroll 8
    for (size_t i = 0; i < Count; ++i) {
      const size_t slot = slots[i];
      slots[i] = 2 * slot + (row[i * stride + skeleton.axis[slot]] >= skeleton.split[slot]);
    }
  }
  const size_t first = skeleton.buckets();
  for (size_t i = 0; i < Count; ++i) buckets[i] = uint8_t(slots[i] - first);
}

template <class T>
void classify(const Skeleton& skeleton, Rows<T> rows, uint8_t* buckets, size_t* counts) {
  size_t i = 0;
  for (; i + 8 <= rows.size; i += 8) look_up<8>(skeleton, rows[i], rows.stride, buckets + i);
  for (; i < rows.size; ++i) look_up<1>(skeleton, rows[i], rows.stride, buckets + i);
  for (i = 0; i < rows.size; ++i) ++counts[buckets[i]];
}

template <class T>
void scatter(Rows<T> rows, const uint8_t* buckets, size_t* next, T* out) {
  with_dims(rows.dims, [=](auto dims) {
    const size_t stride = Rows<T>::tagged_stride(dims);
    for (size_t i = 0; i < rows.size; ++i) {
      T* to = out + stride * next[buckets[i]]++;
      // There are more streams of output than the hardware prefetcher follows.
      simd::prefetch(reinterpret_cast<char*>(to) + 2 * simd::kCacheLine);
      std::memcpy(to, rows[i], dims * sizeof(T));
      simd::store(to + dims, rows.id(i));
    }
  });
}

}  // namespace

template <class T>
BucketOffsets sieve(const Skeleton& skeleton, Rows<T> rows, T* out, size_t threads) {
  const size_t buckets = skeleton.buckets();
  const size_t chunk = std::clamp<size_t>(
      threads == 1 ? rows.size : rows.size / (kChunksPerThread * threads), kLeastChunk, kMostChunk);
  const size_t chunks = ceil_div(rows.size, chunk);
  const Buffer<uint8_t> bucket_of(rows.size);
  std::vector<BucketOffsets> counts(chunks);
  parallel_blocks(rows.size, chunk, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    classify(skeleton, rows.slice(begin, end), &bucket_of[begin], counts[begin / chunk].data());
  });

  BucketOffsets offsets;
  size_t total = 0;
  for (size_t bucket = 0; bucket < buckets; ++bucket) {
    offsets[bucket] = total;
    for (BucketOffsets& count : counts) total += std::exchange(count[bucket], total);
  }
  offsets[buckets] = total;

  parallel_blocks(rows.size, chunk, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    scatter(rows.slice(begin, end), &bucket_of[begin], counts[begin / chunk].data(), out);
  });
  return offsets;
}

template BucketOffsets sieve(const Skeleton&, Rows<float>, float*, size_t);
template BucketOffsets sieve(const Skeleton&, Rows<double>, double*, size_t);

}  // namespace pkd
