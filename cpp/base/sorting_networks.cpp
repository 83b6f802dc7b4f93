#include "base/sorting_networks.hpp"

namespace pkd {
namespace {

void sort_bitonic_blocks(simd::Keys* rows, size_t count) {
  for (; count > 0; count -= kNetworkRows, rows += kNetworkRows) {
    simd::Keys block[kNetworkRows];
    unrolled<kNetworkRows>([&](auto i) PKD_LAMBDA { block[i] = rows[i]; });
    sort_bitonic_block(block);
    unrolled<kNetworkRows>([&](auto i) PKD_LAMBDA { rows[i] = block[i]; });
  }
}

// Orders each row of a block with its partner, which lie `Step` apart.
template <ptrdiff_t Step>
PKD_INLINE void order_blocks(simd::Keys* low, simd::Keys* high) {
  unrolled<kNetworkRows>([&](auto i) PKD_LAMBDA {
    simd::Keys a = low[i];
    simd::Keys b = high[Step * ptrdiff_t(i)];
    simd::order(a, b);
    low[i] = a;
    high[Step * ptrdiff_t(i)] = b;
  });
}

// The rest of a bitonic merge, from comparisons `gap` apart down. The rows are places
// [first, first + count) of a longer sequence that has -inf before them and inf after them, and
// those never move.
void finish_bitonic(simd::Keys* rows, size_t first, size_t count, size_t gap) {
  for (; gap >= kNetworkRows; gap /= 2) {
    for (size_t i = 0; i + gap < count; i += kNetworkRows) {
      if (!((first + i) & gap)) order_blocks<1>(rows + i, rows + i + gap);
    }
  }
  sort_bitonic_blocks(rows, count);
}

}  // namespace

void keep_least(simd::Keys* kept, size_t size, const simd::Keys* fresh, size_t count) {
  for (size_t i = 0; i < std::min(size, count); ++i) {
    simd::Keys dropped = fresh[i];
    simd::order(kept[size - 1 - i], dropped);
  }
  const size_t whole = std::bit_ceil(size);
  finish_bitonic(kept, whole - size, size, whole / 2);
}

void merge_blocks(simd::Keys* rows, size_t count) {
  for (size_t run = kNetworkRows; run < count; run *= 2) {
    for (size_t middle = run; middle < count; middle += 2 * run) {
      const size_t after = std::min(run, count - middle);
      for (size_t i = kNetworkRows; i <= after; i += kNetworkRows)
        order_blocks<-1>(rows + middle - i, rows + middle + i - 1);
      finish_bitonic(rows + middle - run, 0, run + after, run / 2);
    }
  }
}

}  // namespace pkd
