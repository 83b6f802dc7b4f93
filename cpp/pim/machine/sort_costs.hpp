// Sorting in the simulator, and what it costs.
//
// Each standard library makes a different number of comparisons, so the simulator has a merge sort
// of its own and counts those. Where it borrows a routine from the library or from the engine, it
// is charged the steps of the textbook method.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <functional>

#include "base/radix_sort.hpp"

namespace pkd::pim {

// The most comparisons that a merge sort makes, which is about n log2(n).
inline uint64_t sort_steps(uint64_t n) {
  return n < 2 ? 0 : n * uint64_t(std::bit_width(n - 1)) - std::bit_ceil(n) + 1;
}

// Quickselect makes nearly three comparisons an item to find a median.
inline uint64_t selection_steps(uint64_t n) { return 3 * n; }

// A radix sort reads each item twice for each digit: to count it, and to place it.
inline uint64_t radix_sort_steps(uint64_t n, size_t key_bits) {
  if (n < kLeastRadixSort) return sort_steps(n);
  return 2 * n * ceil_div(key_bits, radix_digit_bits(n));
}

// Merges the sorted runs [begin, middle) and [middle, end). `spare` is scratch.
template <class Items, class Key>
void merge_runs(Items& items, size_t begin, size_t middle, size_t end, Items& spare, uint64_t& work,
                Key key) {
  spare.assign(items.data() + begin, items.data() + middle);
  size_t out = begin;
  auto left = spare.begin();
  for (size_t right = middle; left != spare.end() && right < end; ++work)
    items[out++] = key(items[right]) < key(*left) ? items[right++] : *left++;
  std::copy(left, spare.end(), items.data() + out);
}

template <class Items, class Key>
void merge_sort(Items& items, size_t begin, size_t end, Items& spare, uint64_t& work, Key key) {
  if (end - begin < 2) return;
  const size_t middle = begin + (end - begin) / 2;
  merge_sort(items, begin, middle, spare, work, key);
  merge_sort(items, middle, end, spare, work, key);
  merge_runs(items, begin, middle, end, spare, work, key);
}

// Sorts a vector, and adds the comparisons to `work`.
template <class Items, class Key = std::identity>
void sort_and_charge(Items& items, uint64_t& work, Key key = {}) {
  Items spare;
  spare.reserve(items.size() / 2);
  merge_sort(items, 0, items.size(), spare, work, key);
}

// The same for a vector whose last `added` items are in order, as are those before them.
template <class Items>
void merge_and_charge(Items& items, size_t added, uint64_t& work) {
  if (added == 0) return;
  Items spare;
  merge_runs(items, 0, items.size() - added, items.size(), spare, work, std::identity{});
}

}  // namespace pkd::pim
