// LeafSearch (Algorithm 4 of the PIM-kd-tree paper), with the counter updates of section 4.2.
#pragma once

#include "geometry/rows.hpp"
#include "pim/kdtree/replicas.hpp"

namespace pkd::pim {

// Algorithm 3: a counter of value V moves with probability p = log n / (beta V), and then by 1 / p.
struct Counters {
  double beta_over_log_n;  // 0 makes them exact

  [[nodiscard]] uint64_t step(uint64_t count) const {
    return std::max<uint64_t>(1, uint64_t(beta_over_log_n * double(count)));
  }
};

// Something that an update must change in a link that a point passed.
struct LinkEvent {
  size_t row;
  Handle node;
  size_t side;
  bool counted;  // the counter's coin came up
  bool outside;  // the point is outside the box
};

struct Tracking {
  Counters counters;
  uint64_t seed;
  std::vector<LinkEvent> events{};
};

// The leaf that each row belongs in. With `tracking`, also what the rows change on their way.
std::vector<Handle> leaf_search(Memory& memory, WordSpan shape, const Anchor& anchor,
                                Rows<double> rows, Tracking* tracking = nullptr);

}  // namespace pkd::pim
