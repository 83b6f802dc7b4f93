// The hits that the host has heard, before they are grouped into rows.
#pragma once

#include <deque>

#include "pim/machine/checked_memory.hpp"
#include "search/results/group_hits.hpp"

namespace pkd::pim {

// A deque grows without holding its hits twice.
using FoundHits = std::deque<Hit, Checked<Hit>>;

// Empties `found`. Throws OutOfMemory unless there is also room to sort the hits.
inline std::vector<Hit> take_hits(FoundHits& found) {
  constexpr size_t kBytesToSort = 3 * sizeof(size_t);  // two pointers, and a counter for each key
  require_memory(double(sizeof(Hit) + kBytesToSort) * double(found.size()), "the simulation");
  std::vector<Hit> hits(found.begin(), found.end());
  found.clear();
  return hits;
}

}  // namespace pkd::pim
