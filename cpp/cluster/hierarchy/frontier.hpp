// Finds which of a leaf's points are near another component, with one walk for all of them. In
// Borůvka's later rounds few are, and the rest then need no search of their own.
#pragma once

#include "base/instrumentation.hpp"
#include "cluster/hierarchy/components.hpp"
#include "search/leaf_scan.hpp"
#include "search/planner.hpp"

namespace pkd {

template <class Metric>
class Frontier {
 public:
  Frontier(const LabeledTree& tree, const Components& components, const Metric& metric)
      : tree_(tree),
        storage_(tree.storage()),
        components_(components),
        metric_(metric),
        scratch_(3 * metric.dims()) {}

  // `group` has a bit for some points of an ordinary leaf, all in this component. The result
  // includes every one of them that is within `reach` of a point outside it.
  uint64_t within(double reach, const Node& leaf, uint64_t group, uint32_t component) {
    auto budget = int(frontier_budget(size_t(std::popcount(group)), metric_.dims()));
    if (budget == 0) return group;
    const double bound = metric_.reduce(reach);
    const Box box = enclose(leaf, group);
    uint64_t found = 0;
    const auto enter = [&](const Node& node) {
      if (found == group || (!node.is_leaf() && components_.holds(component, node))) return false;
      if (min_distance(metric_, box, storage_.box(node)) > bound) return false;
      if (!node.is_leaf()) return true;
      const size_t first = tree_.first_position(node);
      uint64_t others = components_.outside(component, first, node.measured_size());
      if (others) others &= near_box(storage_, node, metric_, box, bound);
      budget -= std::popcount(others);
      measured_.count += node.size + size_t(std::popcount(others)) * leaf.size;
      if (budget < 0) {
        found = group;
      } else {
        for_each_bit(others, [&](size_t i) { found |= group & near_point(leaf, node, i, bound); });
      }
      return false;
    };
    storage_.walk(storage_.root(), enter, stack_);
    return found;
  }

 private:
  Box enclose(const Node& leaf, uint64_t group) {
    if (group == simd::low_bits(leaf.size)) return storage_.box(leaf);
    const size_t dims = metric_.dims();
    double* point = scratch_.data();
    double* lo = point + dims;
    double* hi = lo + dims;
    std::fill_n(lo, dims, kInfinity);
    std::fill_n(hi, dims, -kInfinity);
    for_each_bit(group, [&](size_t i) {
      storage_.copy_point(leaf, i, point);
      for (size_t d = 0; d < dims; ++d) {
        lo[d] = simd::min(lo[d], point[d]);
        hi[d] = simd::max(hi[d], point[d]);
      }
    });
    return {lo, hi};
  }

  // The points of a leaf that are within the bound of one point of another.
  uint64_t near_point(const Node& leaf, const Node& other, size_t slot, double bound) {
    storage_.copy_point(other, slot, scratch_.data());
    Block block;
    block.count = leaf.size;
    measure_block(storage_, leaf, 0, metric_, scratch_.data(), bound, {.distances = false}, block);
    return block.near;
  }

  const LabeledTree& tree_;
  const Storage& storage_;
  const Components& components_;
  Metric metric_;
  std::vector<double> scratch_;  // a point, and the two corners of a box
  std::vector<const Node*> stack_;
  Tally measured_{work_done.measured};
};

}  // namespace pkd
