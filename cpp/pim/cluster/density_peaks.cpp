#include "geometry/coordinate_checks.hpp"
#include "pim/cluster/clustering.hpp"
#include "pim/kdtree/tree.hpp"

namespace pkd::pim {

DecisionGraph decision_graph(const std::shared_ptr<Machine>& machine, Rows<double> points,
                             double d_cut, Workers workers) {
  const size_t n = points.size;
  require_rankable(n);
  require_finite(points, "X", workers);
  const Settings settings{{KdTree::kLeafSize, Balance::kDefaultAlpha}, {}};
  DecisionGraph graph;
  graph.density =
      KdTree(machine, points, settings, workers).count_radius(points, {{}, {&d_cut, 1}});

  // In the priority-search tree a point's id is its rank, then its row.
  const Buffer<uint32_t> ranks = rank_by_density(graph.density.span(), 1);
  std::vector<Id> priorities(n);
  for (size_t i = 0; i < n; ++i) priorities[i] = Id{ranks[i]} << 32 | Id(i);
  machine->total.cpu_work += n;
  KnnResult nearest =
      KdTree(machine, points, settings, workers, priorities).knn(points, {}, priorities);
  for (size_t i = 0; i < n; ++i)
    nearest.ids[i] = nearest.distances[i] == kInfinity ? -1 : nearest.ids[i] >> 32;
  graph.parent = std::move(nearest.ids);
  graph.delta = std::move(nearest.distances);
  return graph;
}

}  // namespace pkd::pim
