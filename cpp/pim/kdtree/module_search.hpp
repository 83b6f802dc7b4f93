// The modules' side of every search by distance or by box: from one node, as far as the records in
// the module's memory reach.
#pragma once

#include "geometry/metric.hpp"
#include "pim/kdtree/counters.hpp"
#include "pim/kdtree/push_pull.hpp"

namespace pkd::pim {

// The constants of a search. Each task then sends: its node; the child it came from, if kClimb is
// set; the point and its bound, or the box; and its ceiling, in a prioritized tree.
struct Search {
  enum Kind : uint8_t { kNearest, kBall, kBox };
  enum Output : uint8_t { kCount, kIds, kDistances };

  Kind kind;
  Output output;
  bool exact_counts;  // no update has made the counters approximate
  uint8_t unused;
  uint32_t k;  // or, if not 0, the most that a box lists of a heavy leaf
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

// The shared-memory tree's two metrics behind one type, so that both give the same bits.
class AnyMetric : public Minkowski {
 public:
  AnyMetric(const Shape& shape, double p)
      : Minkowski(shape.dims, p, shape.period()),
        euclidean_(shape.dims),
        plain_(p == 2 && !shape.periodic) {}

  template <class Gap>
  [[nodiscard]] double fold(const Gap& gap) const {
    return plain_ ? euclidean_.fold(gap) : Minkowski::fold(gap);
  }
  template <class Gap>
  [[nodiscard]] double fold_below(const Gap& gap) const {
    return plain_ ? euclidean_.fold(gap) : Minkowski::fold_below(gap);
  }

 private:
  Euclidean<0> euclidean_;
  bool plain_;
};

}  // namespace pkd::pim
