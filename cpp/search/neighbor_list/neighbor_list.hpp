// Every pair of points within a cutoff, over all the periodic images of any cell.
//
// A search finds each system's candidates, and those are then measured exactly. A Verlet list only
// repeats the second step, so it has the same pairs and the same bits.
#pragma once

#include "search/neighbor_list/pair_writer.hpp"

namespace pkd {

// The candidates of one search. It never changes, so any number of lists may share it.
struct NeighborSearch {
  std::shared_ptr<const Geometry> geometry;
  double skin;
  bool sorted;
  std::vector<PairCandidates> systems;
};

struct NeighborList {
  PairColumns pairs;
  std::shared_ptr<const Geometry> geometry;
  std::shared_ptr<const NeighborSearch> search;  // null without a skin
};

// `previous` may be null.
NeighborList neighbor_list(const AnyRows& points, const NeighborOptions& options,
                           std::shared_ptr<const NeighborSearch> previous, Workers workers);

}  // namespace pkd
