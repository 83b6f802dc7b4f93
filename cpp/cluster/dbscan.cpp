#include "cluster/dbscan.hpp"

#include "geometry/coordinate_checks.hpp"

namespace pkd {

Clustering dbscan(const AnyRows& points, const DbscanOptions& options, Workers workers) {
  require_finite(points, "X", workers);
  return options.suits_grid(dims_of(points)) ? dbscan_by_grid(points, options, workers)
                                             : dbscan_by_tree(points, options, workers);
}

void number_clusters(const UnionFind& sets, std::span<Id> lowest, size_t threads) {
  // A root comes before its members, so one pass leaves it with the lowest of all.
  std::vector<size_t> roots;
  for (size_t i = 0; i < lowest.size(); ++i) {
    if (lowest[i] == kNoise) continue;
    const size_t root = sets.find(i);
    if (root == i) roots.push_back(i);
    if (lowest[i] < lowest[root]) lowest[root] = lowest[i];
  }
  std::ranges::sort(roots, {}, [&](size_t root) { return lowest[root]; });
  for (size_t number = 0; number < roots.size(); ++number) lowest[roots[number]] = Id(number);
  parallel_blocks(lowest.size(), kStreamGrain, threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t i = begin; i < end; ++i) {
                      if (const size_t root = sets.find(i); root != i) lowest[i] = lowest[root];
                    }
                  });
}

}  // namespace pkd
