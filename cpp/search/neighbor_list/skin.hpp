// Verlet lists: whether the candidates of an earlier search still serve.
#pragma once

#include "search/neighbor_list/candidates.hpp"

namespace pkd {

// If the candidates that were found for `before` under `skin` are sure to hold every pair of `now`,
// this gives the whole cells by which each point and then each of the others has since been moved.
// They are empty if none has.
std::optional<Buffer<Shift>> wraps_if_still_valid(const Geometry& before, const Geometry& now,
                                                  size_t system, const PairCandidates& candidates,
                                                  double skin, Workers workers);

}  // namespace pkd
