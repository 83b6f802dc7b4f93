// The modules' side of every search by distance or by box: from one node, as far as the records in
// the module's memory reach.
#pragma once

#include "geometry/metric.hpp"
#include "geometry/wrapped_box.hpp"
#include "pim/kdtree/counters.hpp"
#include "pim/kdtree/push_pull.hpp"

namespace pkd::pim {

// The constants of a search. Each task then sends: its node; the child it came from, if kClimb is
// set; the point and its bound, or the WrappedBox; and its ceiling, in a prioritized tree.
struct Search {
  enum Kind : uint8_t { kNearest, kBall, kBox };
  enum Output : uint8_t { kCount, kIds, kDistances };

  Kind kind;
  Output output;
  bool exact_counts;  // no update has made the counters approximate
  bool rescales;      // as in Norm
  uint32_t k;         // or, if not 0, the most that a box lists of a heavy leaf
  double p;
  double slack;  // (1 + eps) as a reduced distance
};

// On a handle: search the node's other side and go on upward. On a leaf: scan it and go upward.
inline constexpr Word kClimb = Word{1} << 63;

// On a link: it is wholly in range, but only its master knows its true count.
inline constexpr Word kTally = Word{1} << 57;

// In the order of the results, which ties in the root of `reduced` are part of.
struct Neighbor {
  double distance;
  Id id;
  double reduced;
  auto operator<=>(const Neighbor&) const = default;
};

// A reply is two counts, then the nodes to visit next (for kNearest, each with its distance, or
// with its child if kClimb is set), then the hits (for kNearest, in order).
struct ReplyHead {
  Word nodes : 24;
  Word hits : 40;
};

void search_module(Module& module);

// It gives the same bits as the shared-memory tree's metrics.
inline Minkowski metric_of(const Shape& shape, double p, bool rescales) {
  Norm norm(p);
  norm.rescales = rescales;
  return {shape.dims, norm, shape.period(), /*as_euclidean=*/true};
}

}  // namespace pkd::pim
