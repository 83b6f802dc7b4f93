// Borůvka's algorithm. In each round, every component finds the least edge that leaves it, and
// those edges join the tree.
//
// Most of them are on the lists of nearest neighbours. Each point also keeps a lower bound on its
// other edges, and searches the kd-tree only if that bound does not exceed its component's best
// edge so far. The search skips subtrees that lie within the component (March, Ram and Gray).

#include "cluster/hierarchy/spanning_tree.hpp"

#include "base/sample_sort.hpp"
#include "cluster/hierarchy/components.hpp"
#include "cluster/hierarchy/frontier.hpp"
#include "cluster/hierarchy/reachability_graph.hpp"
#include "search/driver.hpp"

namespace pkd {
namespace {

// Collects the least edge from a point to another component, if it precedes a given rival.
template <class Metric>
class LeastEdge {
 public:
  LeastEdge(const Metric& metric, const ReachabilityGraph& graph, const Components& components)
      : metric_(metric), graph_(graph), components_(components) {}

  // `lower_bound` is what is known of the point's edges. If the rival beats it, the search ends at
  // once.
  void start(uint32_t point, const Edge& rival, const Edge& lower_bound) {
    point_ = point;
    component_ = components_.of(point);
    meets_ties_ = false;
    const bool beaten = shorter(rival, lower_bound);
    keep(finds_own_edge_ && !beaten ? kNoEdge : rival);
    if (beaten) bound_ = -1;
  }
  [[nodiscard]] double bound() const { return bound_; }
  [[nodiscard]] static Needs needs() { return {.copies = 1}; }

  // The bound has a margin for rounding, which may hold very many points. This test has none.
  [[nodiscard]] bool skip(const Node& node, const double* query) {
    if (bound_ < 0 || components_.holds(component_, node)) return true;
    if (least_.to == kNoPoint) return false;
    const double reduced = exact_min_distance(metric_, query, box_of(node, metric_.dims()));
    const Edge best_case = graph_.bound_into(point_, node, metric_.root(reduced));
    if (!are_tied(best_case, least_)) return shorter(least_, best_case);
    meets_ties_ = true;
    return !graph_.could_win_tie(point_, node, least_);
  }
  [[nodiscard]] bool meets_ties() const { return meets_ties_; }
  [[nodiscard]] Id lowest_id(const Node& node) const { return graph_.lowest_row(node); }
  [[nodiscard]] uint64_t wanted(const Id* ids, size_t count) const {
    return components_.outside(component_, graph_.tree().position(ids[0]), count);
  }

  PKD_INLINE void take(const Block& block) {
    if (block.near) take_near(block);
  }

  void merge(const LeastEdge& other) {
    if (other.least_.to != kNoPoint && graph_.precedes(other.least_, least_)) keep(other.least_);
  }

  // The rival, if nothing precedes it.
  [[nodiscard]] const Edge& least() const { return least_; }

 private:
  [[gnu::noinline]] void take_near(const Block& block) {
    const auto first = uint32_t(graph_.tree().position(block.ids[0]));
    for_each_bit(block.near & wanted(block.ids, block.count), [&](size_t i) {
      if (block.distances[i] > bound_ || graph_.core_distance(first + i) > least_.weight) return;
      const Edge edge = graph_.edge(point_, first + uint32_t(i), metric_.root(block.distances[i]));
      if (graph_.precedes(edge, least_)) keep(edge);
    });
  }

  void keep(const Edge& edge) {
    least_ = edge;
    bound_ = simd::min(metric_.reduce(graph_.reach(edge, graph_.core_distance(point_))), kLargest);
  }

  Metric metric_;
  const ReachabilityGraph& graph_;
  const Components& components_;
  // Whether to find the point's own least edge, and not just one that beats its component's. That
  // costs a scan no more, and spares the point most of its later scans.
  bool finds_own_edge_ = seldom_prunes(metric_.dims());
  bool meets_ties_ = false;
  uint32_t point_ = 0;
  uint32_t component_ = 0;
  double bound_ = 0;
  Edge least_ = kNoEdge;
};

class Boruvka {
 public:
  Boruvka(const AnyRows& points, Magnitudes magnitudes, const SpanningOptions& options,
          Workers workers)
      : tree_(tree_for_clustering(points, magnitudes, options.period, workers), workers),
        graph_(tree_, options, workers),
        n_(tree_.size()),
        workers_(workers),
        threads_(tree_.threads()),
        search_options_{.norm = options.norm},
        components_(tree_),
        listed_(n_),
        searched_(n_),
        best_(n_),
        searching_(graph_.leaves().size()),
        waiting_(graph_.leaves().size()) {
    parallel_each(n_, threads_, [this](size_t point) {
      listed_[point] = {0, 0, uint32_t(point), uint32_t(point)};  // the first round replaces it
      searched_[point] = graph_.unlisted_bound(uint32_t(point));
    });
  }

  // Returns the edges in no order.
  Buffer<Edge> run() {
    Buffer<Edge> tree(n_ - 1);
    for (size_t done = 0; done < tree.size();) {
      // The largest component chooses no edge, since it has the most points to search from. Each
      // of the others is still joined to something, so their number still halves in every round.
      idle_ = components_.largest();
      offer_known_edges();
      // So few points search that code for each dimension would not repay its time to compile.
      const Tree& index = tree_.tree();
      if (search_options_.norm.is_euclidean() && index.settings().period.empty()) {
        offer_other_edges(Euclidean<0>(index.dims()));
      } else {
        offer_other_edges(Minkowski(index.dims(), search_options_.norm, index.settings().period));
      }
      const Buffer<Edge> chosen = chosen_edges();
      parallel_each(chosen.size(), threads_,
                    [&](size_t i) { tree[done + i] = graph_.between_rows(chosen[i]); });
      done += chosen.size();
      if (done < tree.size()) components_.merge(chosen.span());
    }
    return tree;
  }

 private:
  static constexpr size_t kPointsPerTask = 4096;
  static constexpr size_t kLeavesPerTask = 64;

  // The driver's job.
  template <class M>
  struct Job {
    using Metric = M;
    using Collector = LeastEdge<Metric>;

    [[nodiscard]] Collector collector() const {
      return {metric, boruvka.graph_, boruvka.components_};
    }
    static void prefetch(Id /*tag*/) {}
    static double bound(const double* /*query*/, Id /*tag*/) { return kLargest; }
    void start(Collector& collector, double /*bound*/, Id tag) const {
      const auto point = uint32_t(boruvka.tree_.position(tag));
      collector.start(point, boruvka.best_of(boruvka.components_.of(point)),
                      boruvka.searched_[point]);
    }
    void finish(Collector& collector, const double* /*query*/, Id tag, size_t /*thread*/) const {
      boruvka.note_search(uint32_t(boruvka.tree_.position(tag)), collector.least());
    }

    Metric metric;
    const Boruvka& boruvka;
  };

  [[nodiscard]] const Edge& best_of(uint32_t component) const {
    return *__atomic_load_n(&best_[component], __ATOMIC_ACQUIRE);
  }

  // Other threads may now read the edge, so it must not change again in this round.
  void offer(const Edge& edge) const {
    lower_atomically(best_[components_.of(edge.from)], &edge,
                     [this](const Edge* a, const Edge* b) { return graph_.precedes(*a, *b); });
  }

  void offer_known_edges() {
    const std::span<const uint32_t> all = components_.all();
    parallel_each(all.size(), threads_, [&](size_t i) { best_[all[i]] = &kNoEdge; });
    parallel_blocks(n_, kPointsPerTask, threads_, [&](size_t begin, size_t end, size_t /*thread*/) {
      for (size_t point = begin; point < end; ++point) {
        const uint32_t own = components_.of(point);
        if (own == idle_) continue;
        if (Edge& edge = searched_[point]; edge.to != kNoPoint) {
          if (components_.of(edge.to) != own) {
            offer(edge);
            continue;
          }
          edge.to = kNoPoint;
        }
        Edge& edge = listed_[point];
        if (edge.to != kNoPoint && components_.of(edge.to) == own)
          edge = graph_.least_listed(uint32_t(point));
        if (edge.to != kNoPoint) offer(edge);
      }
    });
  }

  // Those of some points of a leaf that may have a better edge than their component knows of.
  [[nodiscard]] uint64_t unsettled(const Storage::Part& leaf, uint64_t among) const {
    uint64_t found = 0;
    for_each_bit(among, [&](size_t i) {
      const Edge& bound = searched_[leaf.offset + i];
      const Edge& best = best_of(components_.of(leaf.offset + i));
      found |= uint64_t{bound.to == kNoPoint && !shorter(best, bound)} << i;
    });
    return found;
  }

  // Points search in two waves. The first has one point of each leaf, and gives bounds that keep
  // most of the others out of the second. Each of these two returns the points of a leaf for its
  // wave.
  [[nodiscard]] uint64_t first_wave(size_t at) const {
    const Storage::Part& leaf = graph_.leaves()[at];
    const size_t distinct = leaf.node->measured_size();
    const uint64_t all = unsettled(leaf, components_.outside(idle_, leaf.offset, distinct));
    waiting_[at] = all & (all - 1);
    return all ^ waiting_[at];
  }

  template <class Metric>
  [[nodiscard]] uint64_t second_wave(size_t at, Frontier<Metric>& frontier) const {
    const Storage::Part& leaf = graph_.leaves()[at];
    uint64_t chosen = 0;
    for (uint64_t rest = unsettled(leaf, waiting_[at]); rest;) {
      const uint32_t own = components_.of(leaf.offset + size_t(std::countr_zero(rest)));
      const uint64_t group = rest & ~components_.outside(own, leaf.offset, leaf.node->size);
      rest ^= group;
      chosen |= frontier.within(graph_.reach(best_of(own)), *leaf.node, group, own);
    }
    return chosen;
  }

  template <class Metric>
  void offer_other_edges(const Metric& metric) {
    search_from(metric, [&](size_t begin, size_t end) {
      for (size_t leaf = begin; leaf < end; ++leaf) searching_[leaf] = first_wave(leaf);
    });
    search_from(metric, [&](size_t begin, size_t end) {
      Frontier<Metric> frontier(tree_, components_, metric);
      for (size_t leaf = begin; leaf < end; ++leaf) searching_[leaf] = second_wave(leaf, frontier);
    });
  }

  // choose(begin, end) says which points of those leaves search.
  template <class Metric>
  void search_from(const Metric& metric, FunctionRef<void(size_t, size_t)> choose) const {
    const Tree& tree = tree_.tree();
    const std::span<const Storage::Part> leaves = graph_.leaves();
    const size_t stride = Chunk::tagged_stride(tree.dims());
    Buffer<double> rows;
    parallel_scan(
        leaves.size(), kLeavesPerTask, threads_,
        [&](size_t begin, size_t end) {
          choose(begin, end);
          size_t count = 0;
          for (size_t i = begin; i < end; ++i) count += size_t(std::popcount(searching_[i]));
          return count;
        },
        [&](size_t total) { rows = Buffer<double>(total * stride); },
        [&](size_t begin, size_t end, size_t before) {
          double* out = rows.data() + before * stride;
          for (size_t i = begin; i < end; ++i)
            out = tree.storage().copy_chosen(*leaves[i].node, 0, searching_[i], out);
        });
    if (rows.size() == 0) return;
    PlannedSearch search =
        planned({&tree, Queries(Chunk::tagged(rows, tree.dims())), tree.settings().period,
                 search_options_, Demand::nearest(1), workers_});
    search.plan.order = false;  // they are in the tree's order already
    run_batch(search, Job<Metric>{metric, *this});
  }

  // `least` is the point's least edge, or else another point's edge that precedes it.
  void note_search(uint32_t point, const Edge& least) const {
    Edge& known = searched_[point];
    if (least.from == point) {
      offer(known = least);
    } else if (shorter(known, least)) {
      known = {least.weight, least.distance, point, kNoPoint};
    }
  }

  // Each component's best edge. One that two components have chosen is taken once.
  [[nodiscard]] Buffer<Edge> chosen_edges() const {
    const std::span<const uint32_t> all = components_.all();
    const auto is_taken = [&](size_t i) {
      if (all[i] == idle_) return false;
      const Edge& edge = best_of(all[i]);
      const Edge& theirs = best_of(components_.of(edge.to));
      return edge.from < edge.to || theirs.to != edge.from || theirs.from != edge.to;
    };
    return parallel_filter(all.size(), threads_, is_taken,
                           [&](size_t i) { return best_of(all[i]); });
  }

  LabeledTree tree_;
  ReachabilityGraph graph_;
  size_t n_;
  Workers workers_;
  size_t threads_;
  SearchOptions search_options_;
  Components components_;
  uint32_t idle_ = Components::kNone;  // the component that chooses no edge in this round
  // Each point's least edge to a listed neighbour in another component, or kNoEdge.
  Buffer<Edge> listed_;
  // Each point's least edge to another component, if a search has found it. Until then it leads to
  // kNoPoint, and is a lower bound on such edges to the points that are not listed.
  Buffer<Edge> searched_;
  Buffer<const Edge*> best_;    // of each component, so far in this round
  Buffer<uint64_t> searching_;  // for each leaf, a bit for each point in this wave
  Buffer<uint64_t> waiting_;    // likewise, for those that the first wave has left
};

}  // namespace

Buffer<Edge> spanning_tree(const AnyRows& points, SpanningOptions options, Workers workers) {
  const ProgressPhase phase("joining components");
  const size_t n = row_count(points);
  if (n >= LabeledTree::kMostOrderedByRow)
    throw std::invalid_argument("a spanning tree takes fewer than 2**31 points");
  const Magnitudes magnitudes = require_clusterable(points, options.period, workers);
  options.norm = options.norm.guarded(dims_of(points), magnitudes);
  Buffer<Edge> edges = Boruvka(points, magnitudes, options, workers).run();
  constexpr size_t kEdgesPerThread = 1024;
  return sample_sort(std::move(edges), workers.threads(n, kEdgesPerThread));
}

}  // namespace pkd
