#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <span>

#include "base/memory.hpp"

namespace pkd {

struct Keyed {
  uint64_t key;
  size_t index;
};

// Fewer items sort faster by comparison than their digits' counts can be cleared.
inline constexpr size_t kLeastRadixSort = 128;

// Wider digits scatter to more places than the cache holds, or than there are items.
inline size_t radix_digit_bits(size_t items) {
  constexpr size_t kWidest = 11;
  return std::min(kWidest, size_t(std::bit_width(items)));
}

// A stable sort by the low `bits` bits of the key. `spare` is scratch of the same length.
void radix_sort(std::span<Keyed> items, Keyed* spare, size_t bits, size_t threads);

}  // namespace pkd
