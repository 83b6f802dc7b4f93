// The minimum spanning tree of a set of points, under the mutual reachability distance of Campello,
// Moulavi and Sander. With min_samples = 1, that is the plain distance.
#pragma once

#include <tuple>
#include <vector>

#include "base/parallel.hpp"
#include "geometry/norm.hpp"
#include "geometry/rows.hpp"

namespace pkd {

struct SpanningOptions {
  // A point's core distance is that to its min_samples-th nearest point, itself included.
  size_t min_samples = 1;
  Norm norm{};
  // Empty, or each axis's length: infinite where it does not wrap.
  std::vector<double> period;
  // An edge's weight is the greatest of distance / alpha and the core distances of its ends.
  double alpha = 1;
};

struct Edge {
  double weight;
  double distance;
  uint32_t from;
  uint32_t to;

  // With from < to, no two edges tie in this order, and so the spanning tree is unique.
  bool operator<(const Edge& other) const {
    if (weight != other.weight) return weight < other.weight;
    return std::tie(distance, from, to) < std::tie(other.distance, other.from, other.to);
  }
};

// The n - 1 edges in ascending order, each from its lower row. Needs 1 <= min_samples <= n.
Buffer<Edge> spanning_tree(const AnyRows& points, SpanningOptions options, Workers workers);

}  // namespace pkd
