// The first half of a move of many points: a copy of the tree that keeps its splits, with every
// leaf filled afresh. The old tree is only read, so there is nothing to undo.
#pragma once

#include "kdtree/balance.hpp"
#include "kdtree/update/destinations.hpp"

namespace pkd {

struct Refilled {
  Storage storage;
  Buffer<double> leavers;  // tagged rows that are still to be inserted
  size_t found = 0;        // of the moved points
  size_t points_rebuilt = 0;
};

// A subtree of up to this many points is refilled in cache. Only points that go out of it, or out
// of a larger leaf, are left to be inserted.
size_t refill_grain(size_t dims);

Refilled refill(const Storage& old, bool single, Balance balance, const Destinations& destinations,
                Workers workers);

}  // namespace pkd
