#include "cluster/peaks/density_peaks.hpp"

#include "base/parallel_algorithms.hpp"
#include "cluster/labeled_tree.hpp"
#include "search/driver.hpp"
#include "search/knn/nearest.hpp"

namespace pkd {
namespace {

// Collects the nearest point that ranks higher than a given one. The tree's labels are the ranks,
// which makes it the paper's priority-search kd-tree.
template <class Metric>
class NearestAbove : public NearestOne<Metric> {
 public:
  NearestAbove(const LabeledTree& tree, const Metric& metric)
      : NearestOne<Metric>(metric, 1), tree_(tree) {}

  // The nearest points of a leaf may all rank too low.
  [[nodiscard]] static Needs needs() { return {.copies = 1}; }

  // A heavy leaf's points are equally dense, so its first ranks highest.
  [[nodiscard]] bool skip(const Node& node, const double* /*query*/) const {
    return (!node.is_leaf() || node.is_heavy()) && tree_.range(node).least >= rank;
  }

  [[nodiscard]] PKD_INLINE uint64_t wanted(const Id* ids, size_t count) const {
    return tree_.select(tree_.position(ids[0]), count,
                        [own = int32_t(rank)](simd::Keys ranks) { return ranks < own; });
  }

  PKD_INLINE void take(Block& block) {
    if (!block.near) return;
    block.keep(wanted(block.ids, block.count));
    NearestOne<Metric>::take(block);
  }

  uint32_t rank = 0;

 private:
  const LabeledTree& tree_;
};

// The driver's job that finds each point's parent.
template <class M>
struct ParentJob {
  using Metric = M;
  using Collector = NearestAbove<Metric>;

  [[nodiscard]] size_t row(Id id) const { return size_t(tree.row(tree.position(id))); }

  [[nodiscard]] Collector collector() const { return {tree, metric}; }
  void prefetch(Id tag) const {
    simd::prefetch(&graph.parent[row(tag)]);
    simd::prefetch(&graph.delta[row(tag)]);
  }
  static double bound(const double* /*query*/, Id /*tag*/) { return kLargest; }
  void start(Collector& nearest, double bound, Id tag) const {
    nearest.rank = tree.labels()[tree.position(tag)];
    nearest.start(bound);
  }
  void finish(const Collector& nearest, const double* /*query*/, Id tag, size_t /*thread*/) const {
    const Neighbors found = nearest.finish();
    graph.parent[row(tag)] = found.count ? Id(row(found.ids[0])) : -1;
    graph.delta[row(tag)] = found.distances[0];
  }

  Metric metric;
  const LabeledTree& tree;
  const DecisionGraph& graph;
};

void find_parents(const LabeledTree& labeled, const DecisionGraph& graph, Workers workers) {
  const Tree& tree = labeled.tree();
  const std::span<const double> period = tree.settings().period;
  const SearchOptions euclidean{.norm = tree.guard(2, tree.magnitudes())};
  const PlannedSearch search = planned(
      {&tree, Queries(tree), period, euclidean, Demand::nearest(1).without_packets(), workers});
  touch_pages(graph.parent.data(), tree.size() * sizeof(Id), search.plan.threads);
  touch_pages(graph.delta.data(), tree.size() * sizeof(double), search.plan.threads);
  with_metric(tree.dims(), euclidean.norm, period, [&]<class Metric>(const Metric& metric) {
    const Box bounds = box_of(tree.storage().root(), tree.dims());
    require_no_overflow(metric, kLargest, bounds, bounds);
    run_batch(search, ParentJob<Metric>{metric, labeled, graph});
  });
}

}  // namespace

void require_rankable(size_t n) {
  if (n > LabeledTree::kMostOrderedByRow)
    throw std::invalid_argument("DensityPeaks takes at most 2**31 points");
}

DecisionGraph decision_graph(const AnyRows& points, double d_cut, const std::vector<double>& period,
                             Workers workers) {
  const ProgressPhase phase("finding density peaks");
  const size_t n = row_count(points);
  require_rankable(n);
  const Magnitudes magnitudes = require_clusterable(points, period, workers);
  std::unique_ptr<Tree> tree = tree_for_clustering(points, magnitudes, period, workers);
  DecisionGraph graph{densities(*tree, d_cut, workers), Buffer<Id>(n), Buffer<double>(n)};
  LabeledTree labeled(std::move(tree), workers);
  const Buffer<uint32_t> ranks = rank_by_density(graph.density.span(), labeled.threads());
  parallel_each(n, labeled.threads(),
                [&](size_t at) { labeled.labels()[at] = ranks[size_t(labeled.row(at))]; });
  labeled.update_ranges();
  find_parents(labeled, graph, workers);
  return graph;
}

Buffer<uint32_t> rank_by_density(std::span<const int64_t> density, size_t threads) {
  const size_t n = density.size();
  const int64_t most =
      n ? parallel_extent(n, kStreamGrain, threads, [density](size_t i) { return density[i]; })
              .second
        : 0;
  // A counting sort: densities are at most n, and usually far fewer.
  const size_t values = size_t(most) + 1;
  const size_t parts = std::clamp<size_t>(n / values, 1, threads);
  const size_t chunk = n / parts + 1;
  const Buffer<uint32_t> next(parts * values);  // a row for each chunk, with the densest first
  parallel_fill(next.data(), next.size(), threads, 0);
  parallel_blocks(n, chunk, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    uint32_t* mine = &next[begin / chunk * values];
    for (size_t i = begin; i < end; ++i) ++mine[most - density[i]];
  });
  counts_to_places(next.data(), parts, values, threads);
  Buffer<uint32_t> ranks(n);
  parallel_blocks(n, chunk, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    uint32_t* mine = &next[begin / chunk * values];
    for (size_t i = begin; i < end; ++i) ranks[i] = mine[most - density[i]]++;
  });
  return ranks;
}

}  // namespace pkd
