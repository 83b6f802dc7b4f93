#include "kdtree/sieve.hpp"

#include "base/instrumentation.hpp"
#include "base/parallel_algorithms.hpp"

namespace pkd {
namespace {

// Few chunks keep the prefix sum short; eight a thread still balance.
constexpr size_t kChunksPerThread = 8;
constexpr size_t kLeastChunk = 2048;    // rows: several for each bucket's counter
constexpr size_t kMostChunk = 1 << 20;  // a few milliseconds, between looks for Ctrl-C
constexpr size_t kMadeChunk = 16384;    // rows, which stay in cache from being made to being read

// `Count` rows descend together, without branches, so that their loads overlap.
template <size_t Count, class T>
PKD_INLINE void descend(const Skeleton& skeleton, const T* row, size_t stride, uint8_t* buckets) {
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

// Where a vector holds a level's splits, or a good part of them, rows descend in its lanes instead.
// Returns how many rows it took.
template <size_t D, class T>
size_t descend_in_lanes(const Skeleton& skeleton, Rows<T> rows, uint8_t* buckets) {
  constexpr size_t kVectors = 4;  // to hide the latency of a level
  constexpr size_t kStep = kVectors * simd::kLanes;
  // Bit `slot % 64`, from the top, of word `slot / 64` says whether that slot splits on the axis.
  int64_t on_axis[D][Skeleton::kMaxBuckets / 64]{};
  for (size_t slot = 1; slot < skeleton.buckets(); ++slot)
    on_axis[skeleton.axis[slot]][slot / 64] |= int64_t(uint64_t{1} << 63 >> slot % 64);
  size_t first = 0;
  for (; first + kStep <= rows.size; first += kStep) {
    simd::Doubles x[kVectors][D];
    simd::Longs slots[kVectors];
    unrolled<kVectors>([&](auto v) PKD_LAMBDA {
      const T* row = rows[first + v * simd::kLanes];
      unrolled<D>([&](auto d) PKD_LAMBDA {
        x[v][d] = simd::gather([&](size_t lane) PKD_LAMBDA { return row[lane * rows.stride + d]; });
      });
      slots[v] = simd::Longs{} + 1;
    });
    unrolled<Skeleton::kMaxLevels>([&](auto level) PKD_LAMBDA {
      if (level >= skeleton.levels) return;
      constexpr size_t kSlots = size_t{1} << level;
      unrolled<kVectors>([&](auto v) PKD_LAMBDA {
        simd::Doubles mine = x[v][0];
        unrolled<D - 1>([&](auto d) PKD_LAMBDA {
          const int64_t* words = on_axis[d + 1] + kSlots / 64;
          simd::Longs word = simd::Longs{} + words[0];
          if constexpr (kSlots > 64) word = slots[v] >= 192 ? simd::Longs{} + words[1] : word;
          mine = word << (kSlots < 64 ? slots[v] : slots[v] & 63) < 0 ? x[v][d + 1] : mine;
        });
        const simd::Doubles split =
            look_up<std::max<size_t>(kSlots, 16)>(skeleton.split + kSlots / 16 * 16, slots[v]);
        slots[v] += slots[v];
        slots[v] = mine >= split ? slots[v] + 1 : slots[v];
      });
    });
    unrolled<kVectors>([&](auto v) PKD_LAMBDA {
      using Bytes = uint8_t __attribute__((vector_size(simd::kLanes)));
      simd::store(buckets + first + v * simd::kLanes,
                  __builtin_convertvector(slots[v] - int64_t(skeleton.buckets()), Bytes));
    });
  }
  return first;
}

template <class T>
void classify(const Skeleton& skeleton, Rows<T> rows, uint8_t* buckets, size_t* counts) {
  size_t i = 0;
  if constexpr (simd::kLanes == 8) {
    if (rows.dims == 1) i = descend_in_lanes<1>(skeleton, rows, buckets);
    if (rows.dims == 2) i = descend_in_lanes<2>(skeleton, rows, buckets);
    if (rows.dims == 3) i = descend_in_lanes<3>(skeleton, rows, buckets);
  }
  for (; i + 8 <= rows.size; i += 8) descend<8>(skeleton, rows[i], rows.stride, buckets + i);
  for (; i < rows.size; ++i) descend<1>(skeleton, rows[i], rows.stride, buckets + i);
  for (i = 0; i < rows.size; ++i) ++counts[buckets[i]];
}

// A call of memcpy for each row would cost more than the copy. The last piece may overlap the rest.
template <class T, class Dims>
PKD_INLINE void copy_row(const T* from, Dims dims, T* to) {
  constexpr size_t kPiece = 16 / sizeof(T);
  if (!std::is_integral_v<Dims> || dims < kPiece) {
    std::memcpy(to, from, dims * sizeof(T));
    return;
  }
  for (size_t d = 0; d + kPiece < dims; d += kPiece) {
    std::memcpy(to + d, from + d, kPiece * sizeof(T));
    simd::keep_branch();  // or the compiler makes a call of this loop
  }
  std::memcpy(to + dims - kPiece, from + dims - kPiece, kPiece * sizeof(T));
}

// Unless the rows are to be tagged, their ids go to `numbers`.
template <bool Tagged, class T>
void scatter(Rows<T> rows, const uint8_t* buckets, size_t* next, T* out, Id* numbers = nullptr) {
  with_dims(rows.dims, [=](auto dims) {
    const size_t stride = Tagged ? Rows<T>::tagged_stride(dims) : size_t{dims};
    for (size_t i = 0; i < rows.size; ++i) {
      const size_t place = next[buckets[i]]++;
      T* to = out + stride * place;
      // There are more streams of output than the hardware prefetcher follows.
      simd::prefetch(reinterpret_cast<char*>(to) + 2 * simd::kCacheLine);
      copy_row(rows[i], dims, to);
      simd::store(Tagged ? static_cast<void*>(to + dims) : numbers + place, rows.id(i));
    }
  });
}

// rows_of(chunk, thread) gives a chunk's rows, and how many come before them.
template <class T, class RowsOf>
BucketOffsets sieve_chunks(const Skeleton& skeleton, size_t n, size_t dims, size_t chunks,
                           const RowsOf& rows_of, T* out, size_t threads) {
  const ProgressPhase phase("sieving");
  const size_t buckets = skeleton.buckets();
  const Buffer<uint8_t> bucket_of(n);
  const Buffer<size_t> counts(chunks * buckets);
  const auto for_each_chunk = [&](const auto& f) {
    parallel_for(chunks, threads, [&](size_t i, size_t thread) {
      const auto [some, before] = rows_of(i, thread);
      Trace::note_points(some.size);
      // A copy of the counters, since a few buckets' would share a cache line with another chunk's.
      size_t counters[Skeleton::kMaxBuckets];
      f(some, &bucket_of[before], counters, &counts[i * buckets]);
    });
  };
  touch_pages(bucket_of.data(), n, threads);
  for_each_chunk([&](Rows<T> some, uint8_t* marks, size_t* counters, size_t* shared) {
    std::fill_n(counters, buckets, 0);
    classify(skeleton, some, marks, counters);
    std::copy_n(counters, buckets, shared);
  });

  BucketOffsets offsets{};
  if (n == 0) return offsets;
  counts_to_places(counts.data(), chunks, buckets, threads);
  std::copy_n(counts.data(), buckets, offsets.data());
  offsets[buckets] = n;

  touch_pages(out, n * Rows<T>::tagged_stride(dims) * sizeof(T), threads);
  for_each_chunk([&](Rows<T> some, uint8_t* marks, size_t* next, size_t* shared) {
    std::copy_n(shared, buckets, next);
    scatter<true>(some, marks, next, out);
  });
  return offsets;
}

}  // namespace

template <class T>
BucketOffsets sieve(const Skeleton& skeleton, Rows<T> rows, T* out, size_t threads, Rows<T> more) {
  const size_t n = rows.size + more.size;
  const size_t chunk = std::clamp<size_t>(threads == 1 ? n : n / (kChunksPerThread * threads),
                                          kLeastChunk, kMostChunk);
  const size_t first_chunks = ceil_div(rows.size, chunk);
  const auto rows_of = [&](size_t i, size_t /*thread*/) {
    const bool first = i < first_chunks;
    const Rows<T>& from = first ? rows : more;
    const size_t begin = chunk * (first ? i : i - first_chunks);
    return std::pair(from.slice(begin, std::min(from.size, begin + chunk)),
                     begin + (first ? 0 : rows.size));
  };
  return sieve_chunks(skeleton, n, rows.dims, first_chunks + ceil_div(more.size, chunk), rows_of,
                      out, threads);
}

template <class T>
BucketOffsets sieve(const Skeleton& skeleton, const MadeRows<T>& rows, T* out, size_t threads) {
  PerThread<Buffer<T>> memory(threads);
  const auto rows_of = [&](size_t i, size_t thread) {
    const size_t begin = i * kMadeChunk;
    const size_t end = std::min(rows.size, begin + kMadeChunk);
    T* const made = memory.get(thread, kMadeChunk * rows.dims).data();
    rows.make(begin, end, made);
    return std::pair(Rows<T>{made, end - begin, rows.dims, rows.dims, Id(begin)}, begin);
  };
  return sieve_chunks(skeleton, rows.size, rows.dims, ceil_div(rows.size, kMadeChunk), rows_of, out,
                      threads);
}

template <class T>
BucketOffsets sieve_untagged(const Skeleton& skeleton, Rows<T> rows, T* out, Id* numbers) {
  const Buffer<uint8_t> bucket_of(rows.size);
  BucketOffsets offsets{};
  classify(skeleton, rows, bucket_of.data(), offsets.data());
  std::exclusive_scan(offsets.begin(), offsets.end(), offsets.begin(), size_t{0});
  BucketOffsets next = offsets;
  scatter<false>(rows, bucket_of.data(), next.data(), out, numbers);
  return offsets;
}

template BucketOffsets sieve_untagged(const Skeleton&, Rows<float>, float*, Id*);
template BucketOffsets sieve_untagged(const Skeleton&, Rows<double>, double*, Id*);
template BucketOffsets sieve(const Skeleton&, const MadeRows<float>&, float*, size_t);
template BucketOffsets sieve(const Skeleton&, const MadeRows<double>&, double*, size_t);
template BucketOffsets sieve(const Skeleton&, Rows<float>, float*, size_t, Rows<float>);
template BucketOffsets sieve(const Skeleton&, Rows<double>, double*, size_t, Rows<double>);

}  // namespace pkd
