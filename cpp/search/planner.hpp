// Chooses how a batch of queries is searched. Every threshold between two paths is here or in
// planner.cpp, and docs/architecture.md has a table of the paths.
//
// Costs have one unit: the time that a walk of the tree takes for one coordinate of one point. A
// guess made in advance can be wrong by a hundred times, so where it can, a plan starts the cheap
// way under a budget of what the other way would cost.
#pragma once

#include "search/options.hpp"
#include "search/queries.hpp"

namespace pkd {

// What a batch asks for, as far as the choice of path depends on it.
struct Demand {
  static Demand nearest(size_t k) { return {k, std::nullopt}; }
  static Demand within(double radius, size_t most = SIZE_MAX) { return {most, radius}; }
  // For a job that has no packets, so that the plan does not count on them.
  [[nodiscard]] Demand without_packets() const { return {most, radius, false, resolution}; }

  size_t most;                   // neighbours of a query
  std::optional<double> radius;  // a typical one, if the search is by radius
  bool allows_packets = true;
  double resolution = 0;  // the answer does not tell distances below this apart
};

struct Request {
  [[nodiscard]] Request with(const Tree& other_tree, const SearchOptions& other_options) const {
    return {&other_tree, queries, period, other_options, demand, workers};
  }

  const Tree* tree;
  Queries queries;
  // The metric's period. Between two trees it is the first's, whichever of them is searched.
  std::span<const double> period;
  const SearchOptions& options;
  Demand demand;
  Workers workers;
};

struct Plan {
  size_t threads = 1;
  // If not 0, each query takes so long that Ctrl-C is looked for after this many.
  size_t queries_per_check = 0;
  // Whether the queries are first sieved into the tree's order.
  bool order = false;
  // Whether neighbouring queries walk together.
  bool packets = false;
  // Walks take turns where there are at most this many queries to a leaf that has any.
  double interleave_up_to = 0;
  // What a query's walk may cost before the query is scanned instead. At 0, every query is scanned.
  double walk_budget = kInfinity;
  // Whether all threads cooperate on the walk of every query.
  bool cooperative = false;
  // Queries that exceed their walk's budget are searched cooperatively, until one of them costs
  // this much. The rest are then scanned. At 0, all of them are scanned.
  double cooperative_budget = 0;
  // What a mask's hidden points may cost before a tree of the visible ones is built and searched
  // instead. At 0, that tree is built at once.
  double mask_budget = kInfinity;

  [[nodiscard]] bool may_scan() const { return walk_budget < kInfinity; }
};

Plan make_plan(const Request& request);

// How to scan the queries that no walk has answered.
struct ScanPlan {
  size_t threads;            // that scan different queries
  size_t threads_per_query;  // that divide the points among them
  size_t chunk;              // the queries that are scanned together
  bool matrix_filter;
};

ScanPlan plan_scan(const Request& request, size_t queries, size_t threads);

// Whether so many points that have passed the matrix filter are measured one by one, as rows. If
// not, their whole block is measured in vectors.
bool measures_in_rows(size_t dims, size_t survivors);

// How many points pass through the matrix filter before the likeliest of them are measured, for a
// search that keeps so many. Ranking a point costs about what measuring 32 of its axes does.
size_t points_ranked_together(size_t dims, size_t kept, size_t queries);

// Whether queries for nearest neighbours lie far outside the tree's box. A packet's lanes would
// then share few points, so each walks alone.
bool are_far_outside(const Request& request, Chunk queries);

// The coordinates that stay in cache between queries. With their ids they take about 2 MB.
inline constexpr size_t kCoordinatesInCache = 200'000;

// Whether walks that know their leaves ahead of time should prefetch them.
inline bool is_out_of_cache(const Storage& storage) {
  return storage.size() * storage.dims() > kCoordinatesInCache;
}

// Whether a lone walk should prefetch each wide leaf. It asks only as it starts to read one, and
// also for those that it has just read, so this pays only once most of them are out of cache.
inline bool is_mostly_out_of_cache(const Storage& storage) {
  return storage.size() * storage.dims() > 5 * kCoordinatesInCache;
}

// The threads that cooperate on one query's walk.
size_t cooperating_threads(const Request& request);

// Whether a search from a few points is likely to take only microseconds, so that it need not let
// other threads of the caller run meanwhile.
bool answers_quickly(const Tree& tree);

// How to answer a batch of query boxes, in a kd-tree or an R-tree.
struct BoxPlan {
  size_t threads;
  bool order;
};

BoxPlan plan_boxes(size_t queries, Workers workers);
// A few boxes are worth several threads if they list much. The first box stands for the rest.
BoxPlan plan_box_reports(size_t queries, FunctionRef<size_t()> count_first, Workers workers);
// An R-tree orders its queries by a sort, which pays only once its nodes have left the cache.
BoxPlan plan_rtree(size_t queries, size_t stored_boxes, Workers workers);

// The queries in one task, when they are taken in a given order.
size_t queries_per_task(size_t queries, size_t threads);
// Whether a tree's own points, as queries, cannot be divided among the threads leaf by leaf.
bool has_too_few_leaves(const Tree& tree, size_t threads);
// In a very large tree, two sieves do not take queries down to the leaves. This gives the size of
// the buckets of one between them, or 0 if none is needed.
size_t middle_sieve_bucket(const Node& subtree, size_t queries);

// Whether a neighbour list measures every image from every point, instead of building a tree.
bool measures_all_images(size_t points, size_t images, size_t dims);

// Whether a tree of so many dimensions seldom prunes between clusters. A clustering then leaves out
// the walks that start from whole leaves, and lets each scan find all that a later one would need.
bool seldom_prunes(size_t dims);
// Whether DBSCAN scans all its points at once, since even their own leaves would cost much of that.
bool scans_at_once(const Plan& plan, size_t dims);
// Whether DBSCAN counts the neighbours of all the points of a leaf in one walk.
bool counts_leaf_by_leaf(double min_samples);
// Borůvka's algorithm can rule out several points of a leaf in one walk. This gives the points that
// the walk may come to before it gives up and rules out none, or 0 if it is not worth starting.
size_t frontier_budget(size_t points, size_t dims);

// How to search one tree against another.
struct PairPlan {
  // Whether the queries are the second tree's points. Each query costs a walk, however little it
  // finds, so it pays to take them from a much smaller tree.
  bool second_leads;
  // Whether a count within one radius should walk both trees at once, instead of query by query.
  bool dual_walk;
};

PairPlan plan_pairs(const Tree& first, const Tree& second);

// Whether two trees are so small that measuring all their pairs is cheaper than searching. With
// `ordered`, only half of them are measured.
bool measures_all_pairs(const Tree& first, const Tree& second, Norm norm, bool ordered);

// How many pairs each point of a sample may have, for listing each once to repay moving it to its
// row. At twice as many it breaks even. It is 0 if that is not worth trying.
size_t sparse_pairs_budget(const Tree& tree);

// Decides which of one thread's queries try a walk before they are scanned. A walk may cost what
// the scan would, so it loses at most half. Walks stop once they have lost more than they have
// saved, and each query that then goes without one earns a little credit towards the next try.
class WalkCredit {
 public:
  explicit WalkCredit(double budget) : budget_(budget), credit_(kMostCredit / 2 * budget) {}

  bool allows_walk() {
    if (credit_ > 0) return true;
    credit_ += budget_ / wait_;
    return false;
  }

  void note_walk(double cost, bool finished) {
    credit_ = std::min(credit_ + (finished ? budget_ : 0) - cost, kMostCredit * budget_);
    wait_ = finished ? kShortestWait : std::min(2 * wait_, kLongestWait);
  }

 private:
  // Queries between tries. A walk that is out of cache can cost several times its budget.
  static constexpr double kShortestWait = 24;
  static constexpr double kLongestWait = 384;
  static constexpr double kMostCredit = 4;  // budgets, so that a change in the queries shows soon

  double budget_;
  double credit_;
  double wait_ = kShortestWait;
};

// Decides which of one thread's packets try to find nearest neighbours in float32. Where they keep
// failing, ever fewer of them try.
class PacketBackOff {
 public:
  // The candidates that one query alone lets through: its home leaf, and then a few times k.
  static size_t usual_candidates(size_t k) { return 128 + 3 * k; }
  // With more candidates than all the lanes could need apart, float32 cannot tell the points from
  // each other, and the packet fails.
  static size_t most_candidates(size_t k, size_t lanes) { return lanes * usual_candidates(k); }

  // Whether to let this packet pass without a try.
  bool skips() {
    if (to_skip_ == 0) return false;
    --to_skip_;
    return true;
  }
  void note_failure() { to_skip_ = std::exchange(next_, std::min(2 * next_ + 1, kLongest)); }
  void note_success() { next_ = 0; }

 private:
  static constexpr size_t kLongest = 63;  // packets; the tries then cost next to nothing

  size_t to_skip_ = 0;
  size_t next_ = 0;
};

// For the tests: the latest plan that this thread has made.
Plan last_plan();

}  // namespace pkd
