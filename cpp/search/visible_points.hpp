// The points that a search's mask leaves visible, or all if it has none.
#pragma once

#include <memory>

#include "kdtree/tree.hpp"
#include "search/options.hpp"

namespace pkd {

// Throws unless a mask has an entry for each id that was issued.
void require_mask_fits(const Tree& tree, const SearchOptions& options);

std::unique_ptr<Tree> tree_of_visible_points(const Tree& tree, const SearchOptions& options,
                                             Balance balance, Workers workers);

}  // namespace pkd
