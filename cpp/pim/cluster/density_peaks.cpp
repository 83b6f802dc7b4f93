#include "geometry/coordinate_checks.hpp"
#include "pim/cluster/clustering.hpp"
#include "pim/kdtree/tree.hpp"
#include "pim/machine/components.hpp"

namespace pkd::pim {

DecisionGraph decision_graph(const std::shared_ptr<Machine>& machine, Rows<double> points,
                             double d_cut, Workers workers) {
  const size_t n = points.size;
  require_rankable(n);
  require_finite(points, "X", workers);
  const Settings settings{{KdTree::kLeafSize, Balance::kDefaultAlpha}, {}};
  DecisionGraph graph;
  {
    const Phase phase(machine->ledger, "density");
    graph.density =
        KdTree(machine, points, settings, workers).count_radius(points, {{}, {&d_cut, 1}});
  }
  const Phase phase(machine->ledger, "dependent points");

  // In the priority-search tree a point's id is its rank, then its row.
  const Buffer<uint32_t> ranks = rank_by_density(graph.density.span(), 1);
  machine->ledger.now().cpu_work += 2 * n;  // a counting sort reads each density twice
  std::vector<Id> priorities(n);
  for (size_t i = 0; i < n; ++i) priorities[i] = Id{ranks[i]} << 32 | Id(i);
  KnnResult nearest =
      KdTree(machine, points, settings, workers, priorities).knn(points, {}, priorities);
  for (size_t i = 0; i < n; ++i)
    nearest.ids[i] = nearest.distances[i] == kInfinity ? -1 : nearest.ids[i] >> 32;
  graph.parent = std::move(nearest.ids);
  graph.delta = std::move(nearest.distances);
  return graph;
}

Buffer<Id> label_peaks(const std::shared_ptr<Machine>& machine, std::span<const Id> parent,
                       std::span<const int64_t> density, std::span<const Id> centers,
                       double min_density, Workers workers) {
  const size_t n = parent.size();
  std::vector<bool> is_center(n);
  for (const Id center : centers) is_center[size_t(center)] = true;
  std::vector<Edge> edges;
  for (size_t i = 0; i < n; ++i) {
    if (!is_center[i] && parent[i] >= 0 && double(density[i]) >= min_density)
      edges.emplace_back(i, parent[i]);
  }
  const std::vector<size_t> components = connected_components(machine, n, edges, workers);
  std::vector<Id> numbers(n, kNoise);
  for (size_t i = 0; i < centers.size(); ++i) numbers[components[size_t(centers[i])]] = Id(i);
  Buffer<Id> labels(n);
  for (size_t i = 0; i < n; ++i) labels[i] = numbers[components[i]];
  return labels;
}

}  // namespace pkd::pim
