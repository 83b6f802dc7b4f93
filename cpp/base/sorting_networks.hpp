// Batcher's sorting networks over rows of keys. Each lane is sorted on its own, so nothing crosses
// lanes and nothing branches.
#pragma once

#include <algorithm>
#include <array>
#include <bit>

#include "base/simd.hpp"

namespace pkd {

// The rows that are held in registers at once.
inline constexpr size_t kNetworkRows = 16;

// Calls f(i, j) for each comparison of the odd-even merge sort.
template <class F>
constexpr void odd_even_comparisons(size_t n, const F& f) {
  for (size_t run = 1; run < n; run *= 2) {
    for (size_t gap = run; gap > 0; gap /= 2) {
      for (size_t start = gap % run; start + gap < n; start += 2 * gap) {
        for (size_t i = start; i < start + gap && i + gap < n; ++i) {
          if (i / (2 * run) == (i + gap) / (2 * run)) f(i, i + gap);
        }
      }
    }
  }
}

template <size_t N>
inline constexpr auto kSortingNetwork = [] {
  constexpr size_t kCount = [] {
    size_t count = 0;
    odd_even_comparisons(N, [&](size_t /*i*/, size_t /*j*/) { ++count; });
    return count;
  }();
  std::array<std::array<size_t, 2>, kCount> pairs{};
  size_t at = 0;
  odd_even_comparisons(N, [&](size_t i, size_t j) { pairs[at++] = {i, j}; });
  return pairs;
}();

template <size_t N>
PKD_INLINE void sort_block(simd::Keys (&rows)[N]) {
  unrolled<kSortingNetwork<N>.size()>([&](auto i) PKD_LAMBDA {
    simd::order(rows[kSortingNetwork<N>[i][0]], rows[kSortingNetwork<N>[i][1]]);
  });
}

// Sorts rows that rise and then fall, or are a rotation of such.
template <size_t N>
PKD_INLINE void sort_bitonic_block(simd::Keys (&rows)[N]) {
  unrolled<size_t(std::countr_zero(N))>([&](auto level) PKD_LAMBDA {
    constexpr size_t kGap = N / 2 >> level;
    unrolled<N>([&](auto i) PKD_LAMBDA {
      if constexpr (!(i & kGap)) simd::order(rows[i], rows[i + kGap]);
    });
  });
}

// Leaves the least of both in `kept`. Both are sorted, and their lengths are multiples of
// kNetworkRows.
void keep_least(simd::Keys* kept, size_t size, const simd::Keys* fresh, size_t count);

// Sorts rows whose blocks of kNetworkRows are each sorted.
void merge_blocks(simd::Keys* rows, size_t count);

}  // namespace pkd
