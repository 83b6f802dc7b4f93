// The tie rule for nearest neighbours under the cosine distance.
#pragma once

#include "geometry/chords.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

// All the points that are perpendicular to a query are reported at distance 1, but a search ranks
// them by the rounding errors of their chords. This gives their places to those of lowest id. A
// query of zeros has no direction, and counts as perpendicular to every point.
//
// `distances` and `ids` have a row of neighbours for each query. With `own`, query i is the tree's
// point i, which is no neighbour of itself.
void rank_perpendicular_by_id(const Tree& tree, Rows<double> queries, bool own, Chords chords,
                              std::span<double> distances, Id* ids, Workers workers);

}  // namespace pkd
