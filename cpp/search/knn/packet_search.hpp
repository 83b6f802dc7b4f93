// The Euclidean k nearest neighbours of a packet of queries: found in float32, settled in float64.
#pragma once

#include "search/knn/result_writer.hpp"
#include "search/packet.hpp"

namespace pkd {

// The widest side of the tree's box or of its periodic cell, which sets the scale in float32. It is
// 1 if there is none.
double extent_of(const Tree& tree);

std::unique_ptr<PacketSearch> make_nearest_packets(const Tree& tree, Mask mask, double upper_bound,
                                                   const ResultWriter& writer);

}  // namespace pkd
