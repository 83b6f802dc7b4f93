// Orthogonal range queries: report and count the points in closed boxes. On a periodic axis, a
// box wraps.
#pragma once

#include "kdtree/tree.hpp"
#include "search/results/ragged_result.hpp"

namespace pkd {

Hits query_box(const Tree& tree, Boxes boxes, Workers workers);
Buffer<int64_t> count_box(const Tree& tree, Boxes boxes, Workers workers);

}  // namespace pkd
