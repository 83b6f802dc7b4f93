// The hits that the host has heard, before they are grouped into rows.
#pragma once

#include <deque>

#include "pim/machine/checked_memory.hpp"
#include "pim/machine/sort_costs.hpp"
#include "search/results/group_hits.hpp"

namespace pkd::pim {

// A deque grows without holding its hits twice.
using FoundHits = std::deque<Hit, Checked<Hit>>;

// Empties `found`. Throws OutOfMemory unless there is also room to sort the hits.
inline std::vector<Hit> take_hits(FoundHits& found) {
  constexpr size_t kBytesToSort = 3 * sizeof(size_t);  // a pointer, and a copy in its row
  require_memory(double(sizeof(Hit) + kBytesToSort) * double(found.size()), "the simulation");
  std::vector<Hit> hits(found.begin(), found.end());
  found.clear();
  return hits;
}

// As group_hits, for the hits that the host has heard. It is charged for a counting sort by query,
// and for sorting each row by distance or else all the hits by the digits of their ids.
inline Hits group_and_charge(FoundHits& found, size_t queries, HitsFormat format, size_t nearest,
                             uint64_t& work) {
  const std::vector<Hit> hits = take_hits(found);
  work += hits.size();
  if (nearest) {
    std::vector<size_t> row_sizes(queries);
    for (const Hit& hit : hits) ++row_sizes[hit.query];
    for (const size_t size : row_sizes) work += sort_steps(size);
  } else {
    uint64_t all_ids = 0;
    for (const Hit& hit : hits) all_ids |= uint64_t(hit.id);
    const auto digit = size_t(std::bit_width(hits.size() / 2 + 1));  // no more keys than hits
    work += hits.size() * ceil_div(size_t(std::bit_width(all_ids)), digit);
  }
  return group_hits(hits, queries, format, nearest);
}

}  // namespace pkd::pim
