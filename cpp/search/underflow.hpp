// Whether a search must take the slow path, on which no distance underflows.
#pragma once

#include "search/planner.hpp"

namespace pkd {

// Whether the request needs Norm::rescales. A tiny coordinate is not enough for that: some query
// must be nearer to a point than is safe, without being equal to it.
bool needs_rescaling(const Request& request);

}  // namespace pkd
