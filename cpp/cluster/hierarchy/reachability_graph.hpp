// The complete graph of mutual reachability distances, held as a kd-tree, the core distances and a
// short list of each point's nearest neighbours. Points are known by their positions in the tree.
#pragma once

#include "cluster/hierarchy/spanning_tree.hpp"
#include "cluster/labeled_tree.hpp"

namespace pkd {

// The end of an edge that is only a bound.
inline constexpr uint32_t kNoPoint = UINT32_MAX;
inline constexpr Edge kNoEdge{kInfinity, kInfinity, kNoPoint, kNoPoint};

// Compares two edges without regard to their ends.
inline bool shorter(const Edge& a, const Edge& b) {
  return a.weight != b.weight ? a.weight < b.weight : a.distance < b.distance;
}

inline bool are_tied(const Edge& a, const Edge& b) {
  return a.weight == b.weight && a.distance == b.distance;
}

class ReachabilityGraph {
 public:
  ReachabilityGraph(const LabeledTree& tree, const SpanningOptions& options, Workers workers);

  [[nodiscard]] const LabeledTree& tree() const { return tree_; }
  // From left to right.
  [[nodiscard]] std::span<const Storage::Part> leaves() const { return leaves_; }
  [[nodiscard]] double core_distance(size_t point) const { return core_[point]; }

  [[nodiscard]] Edge edge(uint32_t from, uint32_t to, double distance) const {
    return {simd::max(simd::max(core_[from], core_[to]), distance / alpha_), distance, from, to};
  }

  // The same edge between rows of the input, from the lower one.
  [[nodiscard]] Edge between_rows(const Edge& edge) const {
    const auto [from, to] = std::minmax({tree_.row(edge.from), tree_.row(edge.to)});
    return {edge.weight, edge.distance, uint32_t(from), uint32_t(to)};
  }

  // The total order of edges. At most one of the two may be kNoEdge.
  [[nodiscard]] bool precedes(const Edge& a, const Edge& b) const {
    return are_tied(a, b) ? between_rows(a) < between_rows(b) : shorter(a, b);
  }

  // A distance beyond which no edge from a point with this core distance can precede `rival`.
  [[nodiscard]] double reach(const Edge& rival, double core = 0) const {
    constexpr double kRounding = 1 + 1e-9;  // covers the division, and any metric's power and root
    return kRounding *
           (core < rival.weight ? (rival.weight + kLeastSubnormal) * alpha_ : rival.distance);
  }

  // A lower bound on the weight and the distance of a point's edges into a subtree that is at least
  // this far away.
  [[nodiscard]] Edge bound_into(uint32_t point, const Node& node, double distance) const {
    Edge bound = edge(point, point, distance);
    if (!node.is_leaf()) bound.weight = simd::max(bound.weight, least_[node.number].core);
    return bound;
  }

  [[nodiscard]] Id lowest_row(const Node& node) const {
    return node.is_leaf() ? least_in(tree_.first_position(node), node.measured_size()).row
                          : least_[node.number].row;
  }

  // Whether some edge from a point into a subtree could win a tie with `rival`.
  [[nodiscard]] bool could_win_tie(uint32_t point, const Node& node, const Edge& rival) const {
    return std::minmax({tree_.row(point), lowest_row(node)}) <
           std::minmax({tree_.row(rival.from), tree_.row(rival.to)});
  }

  // A lower bound on a point's edges to those that are not on its list.
  [[nodiscard]] Edge unlisted_bound(uint32_t point) const {
    Edge bound = edge(point, point, distances_[(point + size_t{1}) * width_ - 1]);
    bound.to = kNoPoint;
    return bound;
  }

  // The least edge from a point to a listed neighbour in another component, or kNoEdge. The tree's
  // labels are the components.
  [[nodiscard]] Edge least_listed(uint32_t point) const;

 private:
  // The least of each among some points.
  struct Least {
    double core;
    Id row;
  };

  [[nodiscard]] Least least_in(size_t first, size_t count) const;
  void list_neighbors(std::span<const Storage::Part> leaves, const SpanningOptions& options);

  const LabeledTree& tree_;
  double alpha_;
  size_t width_;  // of a list
  std::vector<Storage::Part> leaves_;
  Buffer<double> core_;
  Buffer<uint32_t> neighbors_;  // ordered by distance, and then by row
  Buffer<double> distances_;
  Buffer<Least> least_;  // by Node::number
};

}  // namespace pkd
