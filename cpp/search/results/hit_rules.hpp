// What scikit-learn's searches by radius ask for beyond a Euclidean search. Each rule changes the
// hits in place.
#pragma once

#include <span>

#include "geometry/rows.hpp"

namespace pkd {

struct HitsView {
  std::span<int64_t> offsets;
  Id* ids;
  double* distances;  // null if there are none
};

// For cosine distances. The `blank` queries are rows of zeros, which are 1 from every point. If the
// rows are `sorted`, hits at distance 1 go by id and not by the rounding errors of their chords.
void settle_cosine_hits(HitsView hits, std::span<const Id> blank, bool sorted);

// Query i is the tree's point i, which is no neighbour of itself. The last offset says how many
// hits are left.
void drop_own_hits(HitsView hits);

}  // namespace pkd
