// Orthogonal range queries: report and count the points in closed boxes.
#pragma once

#include "geometry/ragged_result.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

Hits query_box(const Tree& tree, Boxes boxes, Workers workers);
Buffer<int64_t> count_box(const Tree& tree, Boxes boxes, Workers workers);

}  // namespace pkd
