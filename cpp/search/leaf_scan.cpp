#include "search/leaf_scan.hpp"

namespace pkd {

template <class Metric>
[[gnu::noinline]] void measure_block(const Storage& storage, const Node& node, size_t base,
                                     const Metric& metric, const double* query, double bound,
                                     Needs needs, Block& block) {
  if constexpr (std::is_same_v<Metric, Minkowski>) {
    if (metric.is_extended()) [[unlikely]]
      return measure_block(storage, node, base, ExtendedMinkowski(metric), query, bound, needs,
                           block);
  }
  if (node.is_heavy()) {
    block.fill(distance(metric, storage.box(node).lo, query));
    block.near = block.within(bound);
    return;
  }
  const Leaf leaf = storage.leaf(node);
  storage.with_precision([&]<class T>(T) PKD_LAMBDA {
    const T* columns = leaf.column<T>(0) + base;
    if constexpr (std::is_base_of_v<Minkowski, Metric>) {
      if (metric.costly()) return block.estimate(metric, query, columns, leaf.stride, bound, needs);
    }
    const Metric own = metric;  // a copy stays in registers while the block is written
    if constexpr (std::is_same_v<Metric, Minkowski>) {
      // This is compiled twice, so that neither loop asks about the period on every axis.
      if (own.is_periodic()) return block.measure_all(own, query, columns, leaf.stride, bound);
    }
    block.measure_all(own, query, columns, leaf.stride, bound);
  });
}

#define PKD_INSTANTIATE(Metric)                                                                  \
  template void measure_block(const Storage&, const Node&, size_t, const Metric&, const double*, \
                              double, Needs, Block&)
PKD_INSTANTIATE(Euclidean<0>);
PKD_INSTANTIATE(Euclidean<2>);
PKD_INSTANTIATE(Euclidean<3>);
PKD_INSTANTIATE(Minkowski);
PKD_INSTANTIATE(Sphere);
#undef PKD_INSTANTIATE

}  // namespace pkd
