// The first half of a neighbour list: for each point, the images that may be its neighbours.
#pragma once

#include "search/neighbor_list/geometry.hpp"

namespace pkd {

// Those of one system. They are its pairs within the cutoff and the skin, and those that rounding
// may have put just outside.
struct PairCandidates {
  // A label is a shift, and then a point's row within its system. A pair's shift is its image's
  // less its home's.
  Buffer<Shift> homes;   // the label of each row of candidates, in order of point
  Buffer<Shift> images;  // the label of each image
  Buffer<int64_t> offsets;
  Buffer<Id> numbers;  // of images
  double rounding = 0;
  double bytes_each = 0;  // of a candidate, with its likely share of a pair
};

// With `sort`, each row is in order of point and shift.
PairCandidates find_candidates(const Geometry& geometry, const System& system, double skin,
                               bool sort, Workers workers);

}  // namespace pkd
