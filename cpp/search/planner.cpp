#include "search/planner.hpp"

#include "search/knn/packet_search.hpp"
#include "search/query_order.hpp"

namespace pkd {
namespace {

// A point that a walk of the tree reaches costs this many times what it does in a scan, which tests
// no boxes and finds its leaves in cache.
constexpr double kWalkCost = 3;
// Below this, the tree prunes well on any data.
constexpr size_t kLeastProbedDims = 7;
// Coordinates that one query must examine to repay waking other threads.
constexpr double kWorthSharing = 200'000;
// The same for a thread that takes whole queries, and so shares no bound.
constexpr double kWorthAThread = 100'000;
// On uniform data a search examines about (kHomePoints + k) 2^(kGrowthPerAxis m) points.
constexpr double kHomePoints = 32;
constexpr double kGrowthPerAxis = 0.75;
// Probes are searches whose results are thrown away, so they stay a small part of the batch.
constexpr size_t kLeastProbedBatch = 16;
constexpr size_t kQueriesPerProbe = 64;
constexpr size_t kMostProbes = 16;
// Points that a batch must examine to repay the set-up of packets.
constexpr double kWorthPackets = 4000;
constexpr size_t kPointsPerCooperator = 64;  // a thread needs at least a leaf

// Counts the points that a search examines, and gives up once a scan is sure to win.
template <class Metric>
struct Probe : NearestMany<Metric> {
  Probe(const Metric& metric, size_t k, size_t most)
      : NearestMany<Metric>(metric, k), budget(most) {}

  void take(Block& block) {
    NearestMany<Metric>::take(block);
    examined += block.count;
    if (examined > budget) this->tighten(-1);
  }

  size_t budget;
  size_t examined = 0;
};

// The share of the points that a few of the queries examine. They are at most a sixteenth of the
// batch.
double measured_share(const Tree& tree, const KnnOptions& options, size_t queries, size_t threads,
                      FunctionRef<void(size_t, double*)> probe) {
  const size_t probes = std::clamp<size_t>(queries / kQueriesPerProbe, 1, kMostProbes);
  const std::span<const double> period = tree.settings().period;
  std::atomic<size_t> examined{0};
  const auto run = [&]<class Metric>(const Metric& metric) {
    parallel_for(probes, threads, [&](size_t i, size_t /*thread*/) {
      std::vector<double> point(tree.dims());
      probe((2 * i + 1) * queries / (2 * probes), point.data());
      for (size_t d = 0; d < period.size(); ++d) point[d] = wrap_into(point[d], period[d]);
      Probe<Metric> counter(metric, std::min(options.k + 1, tree.size()), tree.size() / 2);
      counter.start(reduce_exclusive(metric, options.upper_bound));
      Traversal<Metric>(tree.storage(), metric, options)
          .search_below(tree.storage().root(), point.data(), counter);
      examined += counter.examined;
    });
  };
  options.p == 2 && period.empty() ? run(Euclidean<0>(tree.dims()))
                                   : run(Minkowski(tree.dims(), options.p, period));
  return double(examined) / double(probes * tree.size());
}

}  // namespace

Plan choose_plan(const Tree& tree, const KnnOptions& options, size_t queries, Workers workers,
                 FunctionRef<void(size_t, double*)> probe) {
  const auto dims = double(tree.dims());
  const auto n = double(tree.size());
  // What a query would examine if the points were uniform, which is about the worst.
  const double walked =
      dims * std::min(n, (kHomePoints + double(options.k)) * std::exp2(kGrowthPerAxis * dims));
  const auto threads_for = [&](double each) {
    return workers.threads(std::min(queries, size_t(double(queries) * each / kWorthAThread)), 1);
  };

  Strategy strategy = options.strategy;
  // With eps, each strategy gives its own approximation, and the answer must not depend on threads.
  if (strategy == Strategy::kAuto &&
      (options.eps > 0 || tree.dims() < kLeastProbedDims || tree.size() == 0 || queries == 0)) {
    strategy = Strategy::kTree;
  }
  const bool packets = queries >= kLeastProbedBatch &&
                       double(queries) * (kHomePoints + double(options.k)) >= kWorthPackets &&
                       PacketSearch::suits(tree, options);
  if (strategy == Strategy::kTree) return {strategy, threads_for(walked), false, packets};
  if (strategy == Strategy::kCooperative)
    return {strategy, workers.threads(tree.size(), kPointsPerCooperator), true};

  const size_t team = workers.threads(size_t(dims * n * double(queries) / kWorthSharing), 1);
  if (strategy == Strategy::kAuto) {
    // With too few queries to probe, only the dimension can say that the tree will not prune. A
    // single query gains nothing from a scan's cache blocking.
    const bool scan = queries >= kLeastProbedBatch
                          ? kWalkCost * measured_share(tree, options, queries, team, probe) > 1
                          : std::exp2(dims) * double(queries - 1) > 4 * n;
    if (!scan) {
      const bool share = queries < kQueriesToBalance * team && walked > kWorthSharing;
      return share ? Plan{Strategy::kCooperative, team, true}
                   : Plan{Strategy::kTree, threads_for(walked), false, packets};
    }
  }
  // Dividing a small batch would leave each thread reading every point for a few queries.
  return {Strategy::kScan, team, queries < kTasksPerThread * kChunkSize * team};
}

}  // namespace pkd
