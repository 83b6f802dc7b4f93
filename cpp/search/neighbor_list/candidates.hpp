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
};

// The bytes of a pair in the finished list.
constexpr size_t pair_bytes(size_t dims) { return 3 * sizeof(Id) + dims * sizeof(Shift); }

// Those of a candidate, with its likely share of a pair.
double bytes_per_candidate(const Geometry& geometry, const System& system, double skin);

// Throws if the cells are so crowded that the lists of all the systems cannot fit.
void require_room_by_density(const Geometry& geometry, double skin, Workers workers);

// With `sort`, each row is in order of point and shift.
PairCandidates find_candidates(const Geometry& geometry, const System& system, double skin,
                               bool sort, Workers workers);

// For a Verlet list. If the candidates that were found for `before` under `skin` are sure to hold
// every pair of `now`, this gives the whole cells by which each point and then each of the others
// has since been moved, or nothing if none has.
std::optional<Buffer<Shift>> wraps_if_still_valid(const Geometry& before, const Geometry& now,
                                                  size_t system, const PairCandidates& candidates,
                                                  double skin, Workers workers);

}  // namespace pkd
