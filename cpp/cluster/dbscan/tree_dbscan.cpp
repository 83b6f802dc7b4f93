// DBSCAN in any dimension, on a kd-tree and a concurrent union-find. It finds the core points,
// joins those that are neighbours, and then labels the border points.
//
// Where the tree does not prune, a point's count and its joins are both left to one scan.

#include "cluster/dbscan/neighbor_counts.hpp"
#include "cluster/dbscan/units.hpp"
#include "search/driver.hpp"

namespace pkd {
namespace {

constexpr size_t kUnitsPerTask = 32;  // adjacent ones, which read the same leaves

// In many dimensions scikit-learn adds the squares one by one, and a search follows SciPy.
Minkowski any_norm(size_t dims, const DbscanOptions& options) {
  return {dims, options.norm, options.period, options.as_reported};
}

template <class Metric>
class TreeDbscan {
 public:
  TreeDbscan(LabeledTree& tree, const Metric& metric, const DbscanOptions& options, Workers workers)
      : tree_(tree),
        metric_(metric),
        options_(options),
        workers_(workers),
        state_(tree, options, options.bound(metric)),
        units_(std::make_unique<Units>(state_, metric)),
        plan_(make_plan(request(Queries(tree.tree()), search_options_))) {}

  Clustering run() {
    const Box bounds = box_of(storage().root(), metric_.dims());
    require_no_overflow(metric_, state_.bound, bounds, bounds);
    for_each_unit([&](const Unit& unit, size_t /*thread*/) { set_first_status(unit); });
    if (!scans_at_once(plan_, metric_.dims())) count_by_walks();
    for_each_unit([&](Unit& unit, size_t /*thread*/) { join_within(unit); });
    join_units();
    if (plan_.may_scan()) scan_the_rest();
    units_.reset();
    return label_points();
  }

 private:
  [[nodiscard]] const Storage& storage() const { return tree_.storage(); }

  [[nodiscard]] Request request(const Queries& points, const SearchOptions& search) const {
    return {&tree_.tree(), points, options_.period, search, Demand::within(0).without_packets(),
            workers_};
  }

  // Runs a job for the points whose status passes the test.
  template <class Test, class Job>
  void search_from(const Test& test, const SearchOptions& search, const Job& job) const {
    const auto choose = [&](const Id* ids, size_t count) {
      return state_.select(tree_.position(ids[0]), count, test);
    };
    run_batch(planned(request(Queries(tree_.tree(), choose), search)), job);
  }

  template <class F>
  void for_each_unit(const F& f) const {
    const size_t block =
        std::min(kUnitsPerTask, queries_per_task(units_->all.size(), plan_.threads));
    parallel_blocks(units_->all.size(), block, plan_.threads,
                    [&](size_t begin, size_t end, size_t thread) {
                      for (size_t i = begin; i < end; ++i) {
                        Interrupt::check();
                        f(units_->all[i], thread);
                      }
                    });
  }

  void set_first_status(const Unit& unit) const {
    // Of a heavy leaf only the first point is counted, and join_within() gives the rest its status.
    const bool heavy = unit.part.node->is_heavy();
    set_all(unit, unit.solid ? Status::kCore : heavy ? Status::kNotCore : Status::kUncounted);
    if (!unit.solid) state_.set(unit.part.offset, Status::kUncounted);
  }

  void count_by_walks() const {
    const bool by_leaf = options_.weights.empty() && counts_leaf_by_leaf(options_.min_samples);
    PerThread<NeighborCounts<Metric>> counters(plan_.threads);
    PerThread<WalkCredit> credits(plan_.threads);
    PerThread<std::vector<double>> points(plan_.threads);
    for_each_unit([&](const Unit& unit, size_t thread) {
      if (unit.solid || unit.part.node->is_heavy()) return;
      double* point = points.get(thread, metric_.dims()).data();
      count_within_leaf(unit.part, point);
      if (WalkCredit& credit = credits.get(thread, plan_.walk_budget);
          by_leaf && credit.allows_walk())
        count_for_leaf(unit.part, point, counters.get(thread, storage(), metric_), credit);
    });
    const double enough = options_.monotonic() ? options_.min_samples : kInfinity;
    search_from([](Status status) { return status == Status::kUncounted; }, search_options_,
                CoreJob<Metric>{{metric_, state_}, enough});
  }

  // Most core points have enough neighbours in their own leaf, and need no search.
  void count_within_leaf(Storage::Part leaf, double* point) const {
    for (size_t i = 0, at = leaf.offset; i < leaf.node->size; ++i, ++at) {
      storage().copy_point(*leaf.node, i, point);
      const uint64_t near = near_in(storage(), *leaf.node, metric_, point, state_.bound);
      units_->near_in_leaf[at] = near;
      const bool core = options_.weights.empty() && std::popcount(near) >= options_.min_samples;
      state_.set(at, core ? Status::kCore : Status::kUncounted);
    }
  }

  // Counts a leaf's points with one walk, until that has cost what scanning them all would.
  void count_for_leaf(Storage::Part leaf, double* point, NeighborCounts<Metric>& counter,
                      WalkCredit& credit) const {
    const size_t size = leaf.node->size;
    const auto cost_of_each = [&, before = counter.measured()] {
      return double((counter.measured() - before) * metric_.dims()) / double(size);
    };
    counter.start(*leaf.node, state_.bound, options_.min_samples);
    size_t i = 0;
    for (; i < size && cost_of_each() <= plan_.walk_budget; ++i) {
      storage().copy_point(*leaf.node, i, point);
      state_.note_weight(leaf.offset + i, counter.of(i, point));
    }
    credit.note_walk(cost_of_each(), i == size);
  }

  void set_all(const Unit& unit, Status status) const {
    parallel_each(unit.part.node->size, plan_.threads,
                  [&](size_t i) { state_.set(unit.part.offset + i, status); });
  }

  void join_within(Unit& unit) const {
    const size_t offset = unit.part.offset;
    const Node& node = *unit.part.node;
    if (!unit.solid && node.is_heavy()) {
      set_all(unit, state_.status(offset));
      unit.solid = state_.is_core(offset);
    }
    if (unit.solid) {
      parallel_each(node.size, plan_.threads,
                    [&](size_t i) { state_.sets.attach(offset + i, offset); });
    }
    if (unit.solid || node.is_heavy()) return;
    unit.cores =
        state_.select(offset, node.size, [](Status status) { return status == Status::kCore; });
    // A breadth-first search over bit masks finds each connected group of core points.
    for (uint64_t left = unit.cores; left;) {
      const size_t root = offset + size_t(std::countr_zero(left));
      uint64_t group = 0;
      for (uint64_t fresh = left & -left; fresh; fresh &= left & ~group) {
        group |= fresh;
        for_each_bit(std::exchange(fresh, 0),
                     [&](size_t i) { fresh |= units_->near_in_leaf[offset + i]; });
      }
      for_each_bit(group, [&](size_t i) { state_.sets.attach(offset + i, root); });
      unit.connected = group == unit.cores;
      left &= ~group;
    }
  }

  // A leaf may spend on joining what scanning its core points would cost, as a query's walk may.
  // A solid unit has no limit, since a scan would list all the pairs within it.
  void join_units() const {
    PerThread<UnitJoiner<Metric>> joiners(plan_.threads);
    PerThread<WalkCredit> credits(plan_.threads);
    const auto dims = double(metric_.dims());
    for_each_unit([&](const Unit& unit, size_t thread) {
      UnitJoiner<Metric>& joiner = joiners.get(thread, state_, *units_, metric_);
      if (unit.solid) joiner.join_to_earlier(unit, kInfinity);
      if (unit.solid || !unit.cores) return;
      if (WalkCredit& credit = credits.get(thread, plan_.walk_budget); credit.allows_walk()) {
        const double points = std::popcount(unit.cores);
        const size_t before = joiner.measured();
        const bool finished = joiner.join_to_earlier(unit, points * plan_.walk_budget / dims);
        credit.note_walk(double(joiner.measured() - before) * dims / points, finished);
        if (finished) return;
      }
      for_each_bit(unit.cores,
                   [&](size_t i) { state_.set(unit.part.offset + i, Status::kCoreToJoin); });
    });
  }

  void scan_the_rest() const {
    const auto unfinished = [](Status status) {
      return status == Status::kUncounted || status == Status::kCoreToJoin;
    };
    search_from(unfinished, {.norm = options_.norm, .strategy = Strategy::kScan},
                JoinJob{{any_norm(metric_.dims(), options_), state_}});
  }

  Clustering label_points() {
    const size_t n = tree_.size();
    const size_t threads = tree_.threads();
    const Buffer<Id> clusters(n);  // by position
    parallel_each(n, threads, [&](size_t at) {
      clusters[at] = state_.is_core(at) ? Id(state_.sets.find(at)) : kNoise;
    });
    state_.sets = UnionFind(0, 1);  // the next step needs as much memory
    number_by_first_row(
        {clusters.data(), n}, n, threads, [&](size_t at) { return clusters[at]; },
        [&](size_t at) { return tree_.row(at); });
    parallel_each(n, threads, [&, labels = tree_.labels()](size_t at) {
      if (clusters[at] >= LabeledTree::kHighestLabel)
        throw std::overflow_error("DBSCAN has found more than 2**31 - 1 clusters");
      labels[at] = clusters[at] == kNoise ? LabeledTree::kHighestLabel : uint32_t(clusters[at]);
    });
    tree_.update_ranges();
    search_from([](Status status) { return status == Status::kNotCore; }, search_options_,
                BorderJob<Metric>{{metric_, state_}, clusters.data()});
    Clustering result(n, threads);
    parallel_each(n, threads, [&](size_t at) {
      simd::prefetch(&result.labels[size_t(tree_.row(std::min(at + kGatherAhead, n - 1)))]);
      result.set(tree_.row(at), clusters[at], state_.is_core(at));
    });
    return result;
  }

  LabeledTree& tree_;
  Metric metric_;
  const DbscanOptions& options_;
  SearchOptions search_options_{.norm = options_.norm, .sphere = options_.sphere};
  Workers workers_;
  DbscanState state_;
  std::unique_ptr<Units> units_;  // until the points are joined
  Plan plan_;                     // for a search from every point
};

}  // namespace

Clustering dbscan_by_tree(const AnyRows& points, Magnitudes magnitudes,
                          const DbscanOptions& options, Workers workers) {
  if (row_count(points) == 0) return Clustering(0);
  LabeledTree tree(tree_for_clustering(points, magnitudes, options.period, workers), workers);
  const size_t dims = dims_of(points);
  if (options.sphere > 0) return TreeDbscan(tree, Sphere(options.sphere), options, workers).run();
  return dims == 3 && options.norm.is_euclidean() && options.period.empty()
             ? TreeDbscan(tree, Euclidean<3>(3), options, workers).run()
             : TreeDbscan(tree, any_norm(dims, options), options, workers).run();
}

}  // namespace pkd
