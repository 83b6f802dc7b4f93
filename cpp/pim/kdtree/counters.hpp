// Approximate counters (Algorithm 3 of the PIM-kd-tree paper), which spare an update from writing
// to every copy of every node that it passes.
//
// Coins alone give no bound that always holds, and no exact counts. So a node's master, and no
// other copy, also keeps how wrong its two counters are, and has them corrected past a tolerance.
#pragma once

#include "pim/kdtree/replicas.hpp"

namespace pkd::pim {

// A counter of value V moves with probability p = log n / (beta V), and then by 1 / p.
struct Counters {
  double beta_over_log_n;  // 0 makes them exact

  [[nodiscard]] uint64_t step(uint64_t count) const {
    return std::max<uint64_t>(1, uint64_t(beta_over_log_n * double(count)));
  }
};

// A counter stays within this share of the truth.
inline double counter_tolerance(const Shape& shape) { return shape.alpha / 2; }

// One word for a link that a point passes. A bare handle reads as one that is not `passed`.
struct Passage {
  Word node : 56;
  Word group : 4;
  Word side : 1;
  Word heads : 1;    // the coin for this link's counter
  Word outside : 1;  // the point is not in the link's box
  Word passed : 1;
};

// From the root down.
using Path = std::vector<Passage>;

// Counts points that come or go along these paths. In each group, the coin of a path's lowest link
// decides for all its links there. Returns the nodes whose counters moved, in order.
std::vector<Handle> move_counters(Memory& memory, const Shape& shape, Replicas& replicas,
                                  Counters counters, std::span<const Path> paths, bool inserting);

// A link in a message: its node, and this bit for the right side.
inline constexpr Word kRight = Word{1} << 58;

// The true counts of these links, from their masters.
std::vector<uint64_t> exact_counts(Memory& memory, std::span<const Word> links);

}  // namespace pkd::pim
