#pragma once

#include <cstdint>
#include <span>

#include "base/memory.hpp"

namespace pkd {

struct Keyed {
  uint64_t key;
  size_t index;
};

// A stable sort by the low `bits` bits of the key. `spare` is scratch of the same length.
void radix_sort(std::span<Keyed> items, Keyed* spare, size_t bits, size_t threads);

}  // namespace pkd
