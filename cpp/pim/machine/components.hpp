// Connected components on the modules, by random-mate contraction. Each vertex belongs to the
// module that it hashes to, and the host only forwards edges from one to another.
#pragma once

#include "pim/machine/transport.hpp"

namespace pkd::pim {

using Edge = std::pair<Word, Word>;

// For each of the vertices 0 to n - 1, one that stands for its component.
std::vector<size_t> connected_components(const std::shared_ptr<Machine>& machine, size_t n,
                                         std::span<const Edge> edges, Workers workers);

}  // namespace pkd::pim
