// The medoid of a cluster is the member with the least weighted sum of distances to all members.
#pragma once

#include "base/parallel.hpp"
#include "geometry/chords.hpp"
#include "geometry/norm.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// Cluster i is the rows from offsets[i] to offsets[i + 1], and is not empty. Returns the row of
// each medoid, the lowest among ties. The time is quadratic in the size of a cluster.
Buffer<Id> medoids(Rows<double> rows, std::span<const Id> offsets, std::span<const double> weights,
                   Norm norm, std::span<const double> period, Chords chords, Workers workers);

}  // namespace pkd
