// Branch-free kernels over one column of values: extent, selection and partition.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <utility>

#include "base/simd.hpp"
#include "base/special_values.hpp"

namespace pkd::inline PKD_ISA {

// Calls f(i) for each set bit.
template <class F>
PKD_INLINE void for_each_bit(uint64_t mask, const F& f) {
  for (; mask; mask &= mask - 1) f(size_t(std::countr_zero(mask)));
}

// The least and greatest of n values; (inf, -inf) for none. Reads nothing past the end.
template <class T>
PKD_INLINE std::pair<double, double> extent(const T* values, size_t n) {
  if (n < simd::kLanes) {
    std::pair range{kInfinity, -kInfinity};
    for (size_t i = 0; i < n; ++i) {
      range = {simd::min(range.first, values[i]), simd::max(range.second, values[i])};
    }
    return range;
  }
  simd::Doubles lo = simd::load(values + n - simd::kLanes);
  simd::Doubles hi = lo;
  for (size_t i = 0; i + simd::kLanes < n; i += simd::kLanes) {
    lo = simd::min(lo, simd::load(values + i));
    hi = simd::max(hi, simd::load(values + i));
  }
  return {simd::lowest(lo), simd::highest(hi)};
}

// The position of `wanted`, or at least n if it is absent.
PKD_INLINE size_t find(const int64_t* values, size_t n, int64_t wanted) {
  for (size_t base = 0; base < n; base += 64) {
    uint64_t equal = 0;
    for (size_t i = 0; i < std::min<size_t>(64, n - base); i += simd::kLanes) {
      equal |= uint64_t{simd::bits(simd::load(values + base + i) == wanted)} << i;
    }
    if (equal) return base + size_t(std::countr_zero(equal));
  }
  return n;
}

// Stores value(0..15) in `out` and returns their extent. Whole vectors are stored, so that loading
// them again does not stall.
template <class Value>
PKD_INLINE std::pair<double, double> gather_16(const Value& value, double* out) {
  simd::Doubles lo = simd::splat(kInfinity);
  simd::Doubles hi = -lo;
#pragma GCC unroll 8
  for (size_t i = 0; i < 16; i += simd::kLanes) {
    const simd::Doubles v = simd::gather([&](size_t lane) PKD_LAMBDA { return value(i + lane); });
    simd::store(out + i, v);
    lo = simd::min(lo, v);
    hi = simd::max(hi, v);
  }
  return {simd::lowest(lo), simd::highest(hi)};
}

// The k-th smallest (from 1) of 16 values, by counting ranks.
PKD_INLINE double kth_of_16(const double* values, size_t k) {
  simd::Doubles best = simd::splat(kInfinity);
  for (size_t i = 0; i < 16; i += simd::kLanes) {
    const simd::Doubles mine = simd::load(values + i);
    simd::Longs rank{};
#pragma GCC unroll 16
    for (size_t j = 0; j < 16; ++j) rank -= simd::splat(values[j]) <= mine;
    best = simd::min(best, rank >= int64_t(k) ? mine : best);
  }
  return simd::lowest(best);
}

// Sets one bit for each of n > 0 values that is >= split, eight a byte, and returns their number.
template <class T>
PKD_INLINE size_t mark(const T* values, size_t n, double split, uint8_t* marks) {
  size_t count = 0;
  const auto eight = [&](size_t at) {
    unsigned bits = 0;
    for (size_t j = 0; j < 8; j += simd::kLanes) {
      bits |= simd::at_most(simd::splat(split), simd::load(values + at + j)) << j;
    }
    return bits;
  };
  const size_t last = (n - 1) / 8;
  for (size_t i = 0; i < last; ++i) {
    marks[i] = uint8_t(eight(8 * i));
    count += size_t(std::popcount(marks[i]));
  }
  marks[last] = uint8_t(eight(8 * last) & simd::low_bits(n - 8 * last));
  return count + size_t(std::popcount(marks[last]));
}

PKD_INLINE void invert_marks(uint8_t* marks, size_t n) {
  const size_t last = (n - 1) / 8;
  for (size_t i = 0; i < last; ++i) marks[i] = uint8_t(~marks[i]);
  marks[last] ^= uint8_t(simd::low_bits(n - 8 * last));
}

// table[index % Size] in each lane, for a Size of 16 or a higher power of two.
template <size_t Size>
PKD_INLINE simd::Doubles look_up(const double* table, simd::Longs index) {
#ifdef __AVX512F__
  if constexpr (Size <= 16) {
    return _mm512_permutex2var_pd(simd::load(table), __m512i(index), simd::load(table + 8));
  } else {
    return _mm512_mask_blend_pd(_mm512_test_epi64_mask(__m512i(index), _mm512_set1_epi64(Size / 2)),
                                look_up<Size / 2>(table, index),
                                look_up<Size / 2>(table + Size / 2, index));
  }
#else
  simd::Doubles found{};
  for (size_t lane = 0; lane < simd::kLanes; ++lane)
    found[lane] = table[size_t(index[lane]) % Size];
  return found;
#endif
}

// For each mask of `Lanes` bits, the order of 32-bit words that packs unmarked lanes at the
// bottom and marked lanes, reversed, at the top.
template <size_t Lanes>
alignas(32) inline constexpr auto kPartitionOrders = [] {
  constexpr size_t kWords = 8 / Lanes;
  std::array<std::array<uint32_t, 8>, size_t{1} << Lanes> orders{};
  for (size_t mask = 0; mask < orders.size(); ++mask) {
    size_t bottom = 0;
    size_t top = Lanes;
    for (size_t lane = 0; lane < Lanes; ++lane) {
      const size_t to = (mask >> lane & 1) ? --top : bottom++;
      for (size_t w = 0; w < kWords; ++w)
        orders[mask][to * kWords + w] = uint32_t(lane * kWords + w);
    }
  }
  return orders;
}();

#ifdef __aarch64__
// For each mask, the bytes of the lanes that it sets.
template <size_t Count>
inline constexpr auto kChosenBytes = [] {
  std::array<std::array<uint8_t, 16>, size_t{1} << Count> table{};
  for (size_t mask = 0; mask < table.size(); ++mask) {
    for (size_t byte = 0, at = 0; byte < 16; ++byte) {
      if (mask >> (byte * Count / 16) & 1) table[mask][at++] = uint8_t(byte);
    }
  }
  return table;
}();
#endif

// Stores the lanes whose bit is set, in order, and whatever else fills a vector after them.
template <class V>
PKD_INLINE void compress(void* to, V values, unsigned mask) {
  constexpr size_t kCount = sizeof values / sizeof values[0];
#ifdef __AVX512F__
  // On Zen, compressing to memory is many times slower, and the zeroing form waits for whatever
  // its register held before.
  const auto all = __m512i(values);
  simd::store(to, kCount == 8 ? _mm512_mask_compress_epi64(all, __mmask8(mask), all)
                              : _mm512_mask_compress_epi32(all, __mmask16(mask), all));
#elif defined(__AVX2__)
  const auto& order = kPartitionOrders<kCount>[~mask & ((1U << kCount) - 1)];
  simd::store(to,
              _mm256_permutevar8x32_epi32(__m256i(values), simd::load_as<__m256i>(order.data())));
#elif defined(__aarch64__)
  simd::store(to, vqtbl1q_u8(uint8x16_t(values),
                             vld1q_u8(kChosenBytes<kCount>[mask % (1U << kCount)].data())));
#else
  auto* out = static_cast<char*>(to);
#pragma GCC unroll 4
  for (size_t lane = 0; lane < kCount; ++lane) {
    simd::store(out, values[lane]);
    out += sizeof values[0] * (mask >> lane & 1);
  }
#endif
}

// Packs unmarked values in place and writes marked ones downward from `moved_end`. All paths
// give the same order. Up to 16 slots past either output are overwritten.
template <class T>
PKD_INLINE void partition(T* values, size_t n, const uint8_t* marks, T* moved_end) {
  T* stay = values;
#ifdef __AVX512F__
  constexpr size_t kStep = 64 / sizeof(T);
  using V = std::conditional_t<kStep == 8, simd::Longs, simd::Keys>;
  const auto reversed = [](V v) {
    return simd::swap_lanes<kStep - 1>(v, std::make_index_sequence<kStep>{});
  };
  for (size_t i = 0; i < n; i += kStep) {
    const unsigned mask = marks[i / 8] | (kStep > 8 && i + 8 < n ? marks[i / 8 + 1] << 8 : 0);
    const auto mine = V(simd::load(reinterpret_cast<const double*>(values + i)));
    V leaving;
    compress(stay, mine, ~mask);
    compress(&leaving, mine, mask);
    simd::store(moved_end - kStep, reversed(leaving));
    const auto moved = size_t(std::popcount(mask));
    stay += kStep - moved;
    moved_end -= moved;
  }
#elif defined(__AVX2__)
  constexpr size_t kStep = 32 / sizeof(T);
  for (size_t i = 0; i < n; i += 8) {
    const unsigned eight = marks[i / 8];
    for (size_t j = 0; j < 8; j += kStep) {
      const unsigned mask = eight >> j & ((1U << kStep) - 1);
      const __m256i packed =
          _mm256_permutevar8x32_epi32(simd::load_as<__m256i>(values + i + j),
                                      simd::load_as<__m256i>(kPartitionOrders<kStep>[mask].data()));
      simd::store(stay, packed);
      simd::store(moved_end - kStep, packed);
      const auto moved = size_t(std::popcount(mask));
      stay += kStep - moved;
      moved_end -= moved;
    }
  }
#else
  for (size_t i = 0; i < n; ++i) {
    const T value = values[i];
    const size_t moved = marks[i / 8] >> (i % 8) & 1;
    *stay = value;
    moved_end[-1] = value;
    stay += 1 - moved;
    moved_end -= moved;
  }
#endif
}

}  // namespace pkd::inline PKD_ISA
