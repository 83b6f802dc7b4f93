// The pairs within one tree, each measured once, by the symmetric walk that also counts them.
//
// That walk meets a pair from either end, so it must then be moved to the row of its lower id.
// Where points have many neighbours, moving costs more than measuring from both ends.
#pragma once

#include "kdtree/tree.hpp"
#include "search/range/radius.hpp"

namespace pkd {

// A row for each of `firsts`, which ascend, with the higher ids within one radius. It declines if
// the pairs turn out to be many. That depends on the tree, and not on the threads.
std::optional<Hits> sparse_pairs(const Tree& tree, std::span<const Id> firsts,
                                 const RadiusOptions& options, Workers workers);

}  // namespace pkd
