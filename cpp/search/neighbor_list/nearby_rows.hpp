// Rules out most of a large set that a few points cannot reach, in a few nanoseconds for each.
#pragma once

#include "base/parallel.hpp"
#include "search/neighbor_list/lattice.hpp"

namespace pkd {

// The rows of `many` of which some image may be within `reach` of one of the `few`, ascending.
Buffer<Id> nearby_rows(Rows<double> few, Rows<double> many, const Lattice& lattice, double reach,
                       Workers workers);

}  // namespace pkd
