#include "cluster/dbscan/dbscan.hpp"

#include "cluster/labeled_tree.hpp"

namespace pkd {

Clustering dbscan(const AnyRows& points, DbscanOptions options, Workers workers) {
  const ProgressPhase phase("clustering");
  const Magnitudes magnitudes = require_clusterable(points, options.period, workers);
  // No distance is reported, so underflow matters only if it reaches eps.
  if (options.sphere == 0 && options.eps < options.norm.least_safe_distance(dims_of(points)))
    options.norm = options.norm.guarded(dims_of(points), magnitudes);
  return options.suits_grid(dims_of(points)) ? dbscan_by_grid(points, options, workers)
                                             : dbscan_by_tree(points, magnitudes, options, workers);
}

void number_cells(const UnionFind& sets, std::span<Id> labels, size_t threads) {
  number_by_first_row(
      labels, labels.size(), threads,
      [&](size_t cell) { return labels[cell] == kNoise ? kNoise : Id(sets.find(cell)); },
      [&](size_t cell) { return labels[cell]; });
}

}  // namespace pkd
