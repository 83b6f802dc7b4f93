// Rows of zeros under the cosine distance, which are at distance 1 from every row, even each other.
//
// They are searched as copies of one point, on an axis of its own. That gives every edge its right
// weight, except for those between two copies.
#pragma once

#include "cluster/hierarchy/spanning_tree.hpp"
#include "geometry/chords.hpp"

namespace pkd {

struct BlankRows {
  // Gives the edges between blank rows their true weight, and sorts the edges again.
  void separate(std::span<Edge> edges) const;

  // The same for a hierarchy. Merges at one height may come in any order, and this makes the blank
  // rows join last, one at a time. They then neither form a cluster nor fall into one of several.
  // The edges keep their weights, but not their ends.
  void join_last(std::span<Edge> edges) const;

  std::span<const Id> rows;  // ascending
  Chords chords;
};

}  // namespace pkd
