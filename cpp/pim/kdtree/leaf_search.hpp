// LeafSearch (Algorithm 4 of the PIM-kd-tree paper).
#pragma once

#include "geometry/rows.hpp"
#include "pim/kdtree/counters.hpp"

namespace pkd::pim {

struct Tracking {
  Counters counters;
  uint64_t seed;
  std::vector<Path> paths{};  // one for each row
};

// The leaf that each row belongs in. With `tracking`, also the links that the rows pass.
std::vector<Handle> leaf_search(Memory& memory, WordSpan shape, const Anchor& anchor,
                                Rows<double> rows, Tracking* tracking = nullptr);

}  // namespace pkd::pim
