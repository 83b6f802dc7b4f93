// The components of Borůvka's algorithm, kept as the labels of its tree.
#pragma once

#include "cluster/hierarchy/spanning_tree.hpp"
#include "cluster/labeled_tree.hpp"
#include "cluster/union_find.hpp"

namespace pkd {

// A component is named by its first point. A heavy leaf counts as its first point alone. The other
// copies join that one in the first round, and any edge from them ties with one from the first
// point, which wins by its lower row.
class Components {
 public:
  static constexpr uint32_t kNone = UINT32_MAX;

  // Each point starts alone.
  explicit Components(LabeledTree& tree);

  [[nodiscard]] std::span<const uint32_t> all() const { return roots_.span(); }
  [[nodiscard]] uint32_t of(size_t point) const { return tree_.labels()[point]; }

  // Whether a component holds all of a subtree.
  [[nodiscard]] PKD_INLINE bool holds(uint32_t component, const Node& node) const {
    if (node.is_leaf())
      return !outside(component, tree_.first_position(node), node.measured_size());
    const auto [least, greatest] = tree_.range(node);
    return least == component && greatest == component;
  }

  // Bit i says whether point first + i is outside the component, for up to 64 points.
  [[nodiscard]] PKD_INLINE uint64_t outside(uint32_t component, size_t first, size_t count) const {
    return tree_.select(first, count, [=](simd::Keys own) { return own != int32_t(component); });
  }

  // The component that is most common in a sample of the points, or kNone if none is seen twice.
  [[nodiscard]] uint32_t largest() const;

  void merge(std::span<const Edge> edges);

 private:
  LabeledTree& tree_;
  UnionFind sets_;
  Buffer<uint32_t> roots_;
};

}  // namespace pkd
