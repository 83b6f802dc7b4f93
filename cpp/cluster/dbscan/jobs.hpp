// DBSCAN's three jobs for the driver. Their queries are points of the clustering's own tree.
#pragma once

#include "cluster/dbscan/dbscan.hpp"
#include "cluster/labeled_tree.hpp"
#include "search/range/within.hpp"

namespace pkd {

// What is known of a point.
enum class Status : uint8_t {
  kUncounted,
  kIsolated,  // no other point is within eps
  kNotCore,
  kCore,
  kCoreToJoin,  // a core point that must still be joined to its neighbours
};

// What the steps of one clustering share. Points are known by their positions in the tree.
struct DbscanState {
  DbscanState(LabeledTree& labeled, const DbscanOptions& given, double reduced_eps)
      : tree(labeled),
        options(given),
        bound(reduced_eps),
        weights(options.weights.size()),
        sets(tree.size(), tree.threads()),
        statuses_(tree.size()) {
    parallel_each(weights.size(), tree.threads(),
                  [this](size_t at) { weights[at] = options.weights[size_t(tree.row(at))]; });
  }

  // Several threads may read a status while one changes it.
  [[nodiscard]] Status status(size_t at) const {
    return Status{__atomic_load_n(&statuses_[at], __ATOMIC_RELAXED)};
  }
  void set(size_t at, Status status) const {
    __atomic_store_n(&statuses_[at], uint8_t(status), __ATOMIC_RELAXED);
  }
  [[nodiscard]] bool is_core(size_t at) const { return status(at) >= Status::kCore; }

  // Notes the weight within eps of a point, itself included.
  void note_weight(size_t at, double weight) const {
    const bool alone = weight == 1 && options.weights.empty();
    set(at, weight >= options.min_samples ? Status::kCore
            : alone                       ? Status::kIsolated
                                          : Status::kNotCore);
  }

  // Bit i says whether the status at first + i passes the test, for up to 64 points.
  template <class Test>
  [[nodiscard]] uint64_t select(size_t first, size_t count, const Test& test) const {
    uint64_t mask = 0;
    for (size_t i = 0; i < count; ++i) mask |= uint64_t{test(status(first + i))} << i;
    return mask;
  }

  LabeledTree& tree;
  const DbscanOptions& options;
  double bound;            // eps, as a reduced distance
  Buffer<double> weights;  // empty for ones
  UnionFind sets;          // of the core points

 private:
  Buffer<uint8_t> statuses_;
};

// What the three jobs share.
template <class M>
struct DbscanJob {
  using Metric = M;

  static void prefetch(Id /*tag*/) {}
  double bound(const double* /*query*/, Id /*tag*/) const { return state.bound; }

  Metric metric;
  const DbscanState& state;
};

// Finds out whether points are core. A walk ends as soon as it has found enough weight. A point
// whose walk costs too much is left uncounted, since the scan for joining counts it anyway.
template <class Metric>
struct CoreJob : DbscanJob<Metric> {
  static constexpr bool kDropsCostly = true;

  struct Collector {
    [[nodiscard]] double bound() const { return sum >= enough ? -1 : state.bound; }
    [[nodiscard]] static Needs needs() { return {.distances = false}; }
    PKD_INLINE void take(const Block& block) {
      if (!state.weights.size()) return void(sum += std::popcount(block.near));
      const double* weights = &state.weights[state.tree.position(block.ids[0])];
      for_each_bit(block.near, [&](size_t i) { sum += weights[i]; });
    }
    bool take_whole(const Node& node) {
      if (!state.weights.size()) sum += double(node.size);
      return !state.weights.size();
    }

    const DbscanState& state;
    double enough;
    double sum = 0;
  };

  [[nodiscard]] Collector collector() const { return {this->state, enough}; }
  static void start(Collector& collector, double /*bound*/, Id /*tag*/) { collector.sum = 0; }
  void finish(const Collector& collector, const double* /*query*/, Id tag, size_t) const {
    this->state.note_weight(this->state.tree.position(tag), collector.sum);
  }

  double enough;  // infinite if some weights are negative, since a sum may then fall again
};

// For points whose walks would cost more than a scan. It lists a point's neighbours, counts them if
// need be, joins a core point to those that are known to be core, and forgets the list.
struct JoinJob : DbscanJob<Minkowski> {
  using Collector = Within;

  static Within collector() { return Within(false); }
  static void start(Within& within, double bound, Id /*tag*/) { within.start(bound); }
  void finish(Within& within, const double* /*query*/, Id tag, size_t /*thread*/) const {
    const size_t point = state.tree.position(tag);
    if (state.status(point) == Status::kUncounted) state.note_weight(point, weigh(within.found));
    if (!state.is_core(point)) return;
    // Each point sets its status before it reads the others', so of two core neighbours that are
    // counted at the same time, at least one sees the other.
    std::atomic_thread_fence(std::memory_order_seq_cst);
    for (const Id id : within.found.ids.first(within.found.size)) {
      if (state.is_core(state.tree.position(id))) state.sets.unite(point, state.tree.position(id));
    }
  }

  // Sorts them first, so that the rounding of the sum does not depend on the threads.
  double weigh(HitList& neighbors) const {
    if (!state.weights.size()) return double(neighbors.size);
    neighbors.sort_by_id(false);
    double sum = 0;
    for (const Id id : neighbors.ids.first(neighbors.size))
      sum += state.weights[state.tree.position(id)];
    return sum;
  }
};

// Gives each point that is not core the lowest cluster among the core points within eps. The
// tree's labels are the clusters of the core points, and the highest label for all others.
template <class Metric>
struct BorderJob : DbscanJob<Metric> {
  struct Collector {
    [[nodiscard]] double bound() const { return state.bound; }
    [[nodiscard]] static Needs needs() { return {.copies = 1, .distances = false}; }
    [[nodiscard]] bool skip(const Node& node, const double* /*query*/) const {
      return state.tree.range(node).least >= lowest;
    }
    [[nodiscard]] uint64_t wanted(const Id* ids, size_t count) const {
      return state.tree.select(state.tree.position(ids[0]), count,
                               [this](simd::Keys labels) { return labels < int32_t(lowest); });
    }
    PKD_INLINE void take(const Block& block) {
      const LabeledTree::Label* labels = state.tree.labels() + state.tree.position(block.ids[0]);
      for_each_bit(block.near, [&](size_t i) { lowest = std::min(lowest, labels[i]); });
    }
    void merge(const Collector& other) { lowest = std::min(lowest, other.lowest); }

    const DbscanState& state;
    LabeledTree::Label lowest = 0;
  };

  [[nodiscard]] Collector collector() const { return {this->state}; }
  static void start(Collector& collector, double /*bound*/, Id /*tag*/) {
    collector.lowest = LabeledTree::kHighestLabel;
  }
  void finish(const Collector& collector, const double* /*query*/, Id tag, size_t) const {
    if (collector.lowest != LabeledTree::kHighestLabel)
      clusters[this->state.tree.position(tag)] = collector.lowest;
  }

  Id* clusters;  // by position
};

}  // namespace pkd
