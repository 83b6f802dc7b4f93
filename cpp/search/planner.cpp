#include "search/planner.hpp"

#include "base/instrumentation.hpp"
#include "base/random.hpp"
#include "kdtree/skeleton.hpp"
#include "search/knn/packet_search.hpp"
#include "search/matrix_filter.hpp"

namespace pkd {
namespace {

// A walk. On uniform data it comes to about (kHomePoints + k) 2^(kGrowthPerAxis m) points.
constexpr double kHomePoints = 32;
constexpr double kGrowthPerAxis = 0.75;
constexpr double kEachQuery = 200;  // to start a search and write its row
constexpr double kEachPower = 8;    // for a coordinate under a costly norm

// Threads.
constexpr double kWorthAThread = 100'000;
constexpr double kWorthAScanThread = 50'000;  // a scan's cost is known, where a walk's is the worst
constexpr double kWorthJoining = 200'000;     // one query's walk, for each thread that joins in
constexpr size_t kQueriesToBalance = 4;       // for each thread; with fewer, some would stand idle

// Ordering.
constexpr size_t kTypicalLeaf = 48;      // points: leaves are between half full and full
constexpr size_t kWorthOrdering = 256;   // queries
constexpr size_t kWorthSampling = 4096;  // queries, to see whether they are in order already
constexpr size_t kRowsOn = 4;            // between the two queries of a sample

// Walks that take turns. With more queries to a leaf, most find it in cache and share a packet
// well.
constexpr size_t kLeastInterleaved = 32;  // queries that repay the set-up
constexpr size_t kMostInterleavedK = 32;  // beyond this, ranking costs more than waiting for memory
constexpr double kSparseForOne = 3;       // queries to a leaf
constexpr double kSparseForMany = 1.4;

// Packets.
constexpr size_t kLeastPackedNearest = 16;  // queries; fewer leave lanes empty
constexpr size_t kLeastPackedBalls = 64;    // queries; these share only their walk
// One neighbour in 2-D or 3-D is found sooner by a lone walk, unless the queries are this many and
// this dense, and packets are as wide as AVX-512 makes them.
constexpr size_t kLeastPackedForOne = 4096;
constexpr size_t kPointsPerPackedQuery = 4;
constexpr size_t kLeastLanesForOne = 16;
// The points near all the queries together that repay the set-up.
constexpr double kWorthNearestPackets = 4000;

// A scan, for one coordinate. A walk costs more, since it tests boxes and finds its leaves cold.
constexpr double kScanned = 1.0 / 3;
constexpr double kFiltered = 0.16 * kScanned;  // twice the lanes, and one operation for three
constexpr double kFetched = 1.5 * kScanned;    // once for a chunk of queries
constexpr double kConverted = 1.5 * kScanned;  // likewise, to float32 for the filter
constexpr size_t kLeastScannedDims = 7;        // below this, the tree prunes well on any data
constexpr size_t kWorthFiltering = 3;          // queries that repay the conversion
constexpr size_t kQueriesPerScan = 64;         // that repay one thread's reading of every point

// A mask, for one coordinate of each point in the tree.
constexpr double kLookedUp = 0.5;
constexpr double kBuilt = 8;

thread_local Plan latest_plan;

// The points that a walk for so many neighbours comes to on uniform data, which is about the worst.
double points_walked(const Tree& tree, size_t neighbors) {
  return std::min(double(tree.size()), (kHomePoints + double(neighbors)) *
                                           std::exp2(kGrowthPerAxis * double(tree.dims())));
}

// For a radius, as if the points were spread evenly through the tree's box.
size_t expected_neighbors(const Request& request) {
  constexpr size_t kLeastHits = 32;  // real points cluster, and so do their queries
  if (!request.demand.radius) return request.demand.most;
  const Tree& tree = *request.tree;
  const Box box = box_of(tree.storage().root(), tree.dims());
  const double sphere = request.options.sphere;
  const double width = simd::max(2 * *request.demand.radius / (sphere > 0 ? sphere : 1), 0);
  auto hits = double(tree.size());
  for (size_t d = 0; d < tree.dims(); ++d) hits *= simd::min(width / (box.hi[d] - box.lo[d]), 1);
  return std::min(request.demand.most, kLeastHits + size_t(simd::max(hits, 0)));
}

// The neighbours that a collector must rank. A search by radius ranks none, unless it is capped.
size_t ranked_neighbors(const Request& request) {
  return request.demand.radius ? 0 : request.demand.most;
}

double coordinate_cost(const Request& request) {
  return request.options.norm.is_costly() ? kEachPower : 1;
}

size_t threads_for(const Request& request, double cost_of_a_query) {
  const double fraction = std::min(1.0, (kEachQuery + cost_of_a_query) / kWorthAThread);
  return request.workers.threads(size_t(double(request.queries.size()) * fraction), 1);
}

bool uses_filter(const Request& request, size_t queries) {
  return overrides.matrix_filter.value_or(queries >= kWorthFiltering) &&
         request.options.norm.p == 2 && !request.options.norm.is_costly() &&
         request.period.empty() && MatrixFilter::suits(request.tree->storage());
}

// The most queries that are scanned together. Wide points come from beyond the cache, so more
// queries share each reading of them.
size_t scan_chunk(const Request& request) {
  return seldom_prunes(request.tree->dims()) ? 3 * kChunkSize : kChunkSize;
}

double cost_of_scanning(const Request& request, size_t queries) {
  // A scan also measures its first leaves exactly, and then a few points for each neighbour.
  constexpr double kFirstPoints = 128;
  constexpr double kPointsPerNeighbor = 8;
  const auto together = double(std::clamp<size_t>(queries, 1, scan_chunk(request)));
  const double each = uses_filter(request, queries) ? kFiltered + (kFetched + kConverted) / together
                                                    : kScanned + kFetched / together;
  const double measured = kFirstPoints + kPointsPerNeighbor * double(ranked_neighbors(request));
  return (double(request.tree->size()) * each + measured) * double(request.tree->dims());
}

size_t scan_threads(const Request& request, size_t queries) {
  const double cost = double(queries) * cost_of_scanning(request, queries);
  return request.workers.threads(
      size_t(std::min(cost / kWorthAScanThread, double(request.tree->size()))), 1);
}

// Whether these are nearest neighbours that are measured inline; see leaf_scan.hpp.
bool is_plain_nearest(const Request& request) {
  const SearchOptions& options = request.options;
  const size_t dims = request.tree->dims();
  return !request.demand.radius && options.norm.is_euclidean() && options.sphere == 0 &&
         options.eps == 0 && request.period.empty() && (dims == 2 || dims == 3);
}

double interleaving_limit(const Request& request) {
  if (!is_plain_nearest(request)) return 0;
  const size_t queries = request.queries.size();
  const size_t k = request.demand.most;
  const double limit = k == 1 ? kSparseForOne : kSparseForMany;
  const bool pays = queries >= kLeastInterleaved && k <= kMostInterleavedK &&
                    is_out_of_cache(request.tree->storage()) &&
                    double(queries) * kHomePoints <= limit * double(request.tree->size());
  return overrides.interleave_up_to.value_or(pays ? limit : 0);
}

// Whether a query and the one a few rows on are no further apart than the nearby points are spread.
template <class T>
bool is_followed_closely(const Tree& tree, Rows<T> queries, size_t row) {
  constexpr size_t kNearbyPoints = 128;
  const T* query = queries[row];
  const Node* node = &tree.storage().root();
  while (!node->is_leaf() && node->size > kNearbyPoints)
    node = child_of(*node, query[node->axis] >= node->split, tree.dims());
  const Euclidean<0> metric(tree.dims());
  const Box box = box_of(*node, tree.dims());
  return metric.fold([&](size_t d) { return double(queries[row + kRowsOn][d]) - query[d]; }) <=
         metric.fold([&](size_t d) { return box.hi[d] - box.lo[d]; });
}

// A sample says whether the queries already come in some spatial order, as a scanner's do.
bool arrive_in_order(const Tree& tree, const AnyRows& queries) {
  constexpr size_t kSamples = 32;
  const size_t count = row_count(queries);
  // In more dimensions any two points are close by that test, and ordering costs little anyway.
  if (count < kWorthSampling || tree.dims() > 3) return false;
  Random random(count);
  size_t jumps = 0;
  for (size_t i = 0; i < kSamples && jumps <= kSamples / 4; ++i) {
    const size_t row = random.below(count - kRowsOn);
    jumps += !std::visit([&](auto rows) { return is_followed_closely(tree, rows, row); }, queries);
  }
  return jumps <= kSamples / 4;
}

bool wants_one_plain_neighbor(const Request& request) {
  return request.demand.most == 1 && is_plain_nearest(request);
}

bool repays_packets_for_one(const Request& request) {
  const size_t queries = request.queries.size();
  return Lanes::kCount >= kLeastLanesForOne && queries >= kLeastPackedForOne &&
         kPointsPerPackedQuery * queries >= request.tree->size();
}

// Queries along a scanner's lines make long packets, which is too costly where each query is cheap.
bool needs_ordering(const Request& request, bool packets) {
  const AnyRows* given = request.queries.given();
  return request.queries.size() >= kWorthOrdering && given &&
         ((packets && wants_one_plain_neighbor(request)) ||
          !arrive_in_order(*request.tree, *given));
}

// Whether packets are able to find these nearest neighbours at all.
bool suits_nearest_packets(const Tree& tree, const SearchOptions& options, size_t k) {
  constexpr size_t kMostK = 1024;  // beyond this, a key has too few bits left for the distance
  // Beyond these, float64 itself runs out of range somewhere between the scale and a distance.
  constexpr double kLeastExtent = 1e-100;
  constexpr double kMostExtent = 1e100;
  // From 8 dimensions up, an open distance and a periodic one are summed in different orders.
  const size_t most_dims = Packet::kMostDims - (tree.settings().period.empty() ? 0 : 1);
  if (!options.norm.is_euclidean() || options.sphere > 0 || options.eps > 0 || k > kMostK ||
      tree.dims() > most_dims || tree.size() == 0)
    return false;
  const double extent = extent_of(tree);
  return extent > kLeastExtent && extent < kMostExtent;
}

bool uses_packets(const Request& request) {
  if (!request.demand.allows_packets) return false;
  const Tree& tree = *request.tree;
  const size_t queries = request.queries.size();
  if (request.demand.radius) {
    return overrides.packets.value_or(queries >= kLeastPackedBalls) &&
           tree.dims() <= Packet::kMostDims && request.demand.most >= tree.size();
  }
  const bool enough =
      (!wants_one_plain_neighbor(request) || repays_packets_for_one(request)) &&
      queries >= kLeastPackedNearest &&
      double(queries) * (kHomePoints + double(request.demand.most)) >= kWorthNearestPackets;
  return overrides.packets.value_or(enough) &&
         suits_nearest_packets(tree, request.options, request.demand.most);
}

// A few queries cannot keep the threads busy, so a long one soon gives up walking alone.
void set_budgets(const Request& request, Plan& plan) {
  const size_t queries = request.queries.size();
  // With eps each path gives its own approximation, and the answer must not depend on the threads.
  if (request.tree->dims() < kLeastScannedDims || request.options.eps > 0) return;
  const double scan = plan.walk_budget = cost_of_scanning(request, queries);
  if (request.demand.radius) return;
  const size_t team = request.workers.threads(size_t(scan / kWorthJoining), 1);
  if (team == 1 || queries >= kQueriesToBalance * team) return;
  plan.walk_budget = kWorthJoining;
  plan.cooperative_budget = scan;
}

// A walk looks for Ctrl-C after so many leaves, which is too seldom if one leaf takes long.
size_t queries_per_check(const Request& request, bool packets) {
  constexpr size_t kCoordinatesPerCheck = size_t{1} << 21;  // some milliseconds
  const Tree& tree = *request.tree;
  const size_t kept = request.demand.most == SIZE_MAX ? 0 : request.demand.most;
  const size_t each =
      std::min(std::max(tree.settings().balance.leaf_size, kept), tree.size()) * tree.dims();
  if (each <= kCoordinatesPerCheck / kChunkSize) return 0;
  return round_up(kCoordinatesPerCheck / each + 1, packets ? Lanes::kCount : 1);
}

// A few entries stand for the mask, which may be far too long to read for a small batch.
double visible_share(std::span<const uint8_t> mask) {
  constexpr size_t kSamples = 128;
  Random random(mask.size());
  size_t visible = 0;
  for (size_t i = 0; i < kSamples; ++i) visible += mask[random.below(mask.size())] != 0;
  return double(std::max<size_t>(visible, 1)) / kSamples;
}

double mask_budget(const Request& request, std::span<const uint8_t> mask) {
  // The share of a walk's points that the mask is asked about.
  constexpr double kWithinBound = 0.25;
  const Tree& tree = *request.tree;
  const double share = visible_share(mask);
  const double building = double(tree.size()) * (kLookedUp + kBuilt * share);
  // What an even mask would waste. One that hides whole regions wastes more, and meets the budget.
  const double waste = double(request.queries.size()) * kWithinBound *
                       points_walked(tree, ranked_neighbors(request)) * (1 / share - 2);
  return waste < building ? building * double(tree.dims()) : 0;
}

}  // namespace

Plan last_plan() { return latest_plan; }

Plan make_plan(const Request& request) {
  const Tree& tree = *request.tree;
  const Strategy strategy = request.options.strategy;
  const size_t queries = request.queries.size();
  Plan plan;
  plan.cooperative = strategy == Strategy::kCooperative;
  if (strategy == Strategy::kScan) {
    plan.walk_budget = 0;
  } else if (strategy == Strategy::kAuto && overrides.walk_budget && request.options.sphere == 0) {
    plan.walk_budget = *overrides.walk_budget;
  } else if (!plan.cooperative) {
    plan.interleave_up_to = interleaving_limit(request);
    plan.packets = uses_packets(request);
    if (strategy == Strategy::kAuto && !plan.packets) set_budgets(request, plan);
  }
  plan.order = overrides.order.value_or(needs_ordering(request, plan.packets));
  plan.cooperative_budget = overrides.cooperative_budget.value_or(plan.cooperative_budget);
  if (queries > 1) {
    const double cost = plan.walk_budget == 0 ? cost_of_scanning(request, queries)
                                              : points_walked(tree, expected_neighbors(request)) *
                                                    double(tree.dims());
    plan.threads = threads_for(request, cost * coordinate_cost(request));
    plan.queries_per_check = queries_per_check(request, plan.packets);
  }
  if (request.options.mask && tree.size() > 0)
    plan.mask_budget = overrides.mask_budget.value_or(mask_budget(request, *request.options.mask));
  return latest_plan = plan;
}

ScanPlan plan_scan(const Request& request, size_t queries, size_t threads) {
  // A chunk's queries may each list every point, which this keeps to a few gigabytes.
  constexpr size_t kMostHits = size_t{1} << 26;
  const size_t most_hits = std::min(request.demand.most, request.tree->size()) + 1;
  const size_t most_chunk = std::clamp<size_t>(kMostHits / most_hits, 1, scan_chunk(request));
  const size_t team = scan_threads(request, queries);
  const bool divide = overrides.divide_points.value_or(queries < kQueriesPerScan * team);
  ScanPlan plan{};
  plan.threads = divide ? std::clamp<size_t>(queries / kQueriesPerScan, 1, threads) : threads;
  plan.threads_per_query = divide ? ceil_div(team, plan.threads) : 1;
  plan.chunk = ceil_div(queries, round_up(ceil_div(queries, most_chunk), plan.threads));
  plan.matrix_filter = uses_filter(request, plan.chunk);
  return plan;
}

bool measures_in_rows(size_t dims, size_t survivors) {
  constexpr size_t kEachRow = 24;  // axes' worth of work, to find a row and to sum its lanes
  constexpr size_t kBeyondCache =
      128;  // axes; a block then costs its bytes, and not its arithmetic
  if (dims >= kBeyondCache) return survivors <= Block::kCapacity * 3 / 4;
  return survivors * (dims + kEachRow) <= 2 * Block::kCapacity / simd::kLanes * dims;
}

size_t points_ranked_together(size_t dims, size_t kept, size_t queries) {
  constexpr size_t kAxesPerRank = 32;
  constexpr size_t kMostPairs = size_t{1} << 22;  // 16 MB of estimates for each thread
  constexpr size_t kLeastQueries = 64;            // so that a few queries take less
  const size_t most = kMostPairs / std::max(queries, kLeastQueries);
  return kept >= most ? 1 : std::clamp<size_t>(kept * (dims / kAxesPerRank), 1, most);
}

bool are_far_outside(const Request& request, Chunk queries) {
  if (request.demand.radius || request.queries.size() < kLeastPackedNearest) return false;
  const Tree& tree = *request.tree;
  const Euclidean<0> metric(tree.dims());
  const Box bounds = box_of(tree.storage().root(), tree.dims());
  const auto gap = [&](size_t i) { return min_distance(metric, queries[i], bounds); };
  return overrides.far_outside.value_or(
      std::min({gap(0), gap(queries.size / 2), gap(queries.size - 1)}) >
      max_distance(metric, bounds, bounds));
}

size_t cooperating_threads(const Request& request) {
  return request.workers.threads(request.tree->size(), Block::kCapacity);
}

// A mapped tree may have to wait for its file.
bool answers_quickly(const Tree& tree) {
  constexpr size_t kFewCoordinates = 4096;
  const bool prunes =
      tree.dims() <= 3 && tree.settings().balance.leaf_size <= Settings::kFastLeafSize;
  return (prunes || (tree.size() + 1) * tree.dims() <= kFewCoordinates) && !tree.storage().backing;
}

BoxPlan plan_boxes(size_t queries, Workers workers) {
  constexpr size_t kBoxesPerThread = 32;  // each crosses a dozen leaves or more
  return {workers.threads(queries, kBoxesPerThread),
          overrides.order.value_or(queries >= kWorthOrdering)};
}

BoxPlan plan_box_reports(size_t queries, FunctionRef<size_t()> count_first, Workers workers) {
  constexpr size_t kWorthCounting = 4;  // queries; with fewer, the count is much of the work
  BoxPlan plan = plan_boxes(queries, workers);
  if (queries >= kWorthCounting && plan.threads < workers.threads(queries, 1)) {
    const size_t by_hits = workers.threads(queries * count_first(), size_t(kWorthAThread));
    plan.threads = std::clamp(by_hits, plan.threads, queries);
  }
  return plan;
}

BoxPlan plan_rtree(size_t queries, size_t stored_boxes, Workers workers) {
  constexpr size_t kBoxesInCache = 100'000;
  const BoxPlan plan = plan_boxes(queries, workers);
  return {plan.threads, plan.order && stored_boxes >= kBoxesInCache};
}

// A task has whole packets, unless there are too few queries to divide that way.
size_t queries_per_task(size_t queries, size_t threads) {
  if (threads == 1) return kChunkSize;
  if (queries < threads * kPacketGroup) return ceil_div(queries + 1, kQueriesToBalance * threads);
  return std::min(round_up(queries / (kTasksPerThread * threads) + 1, Lanes::kCount), kSweepGrain);
}

// A small tree is worth dividing point by point, since each point may have much to find.
bool has_too_few_leaves(const Tree& tree, size_t threads) {
  return threads > 1 && tree.size() < kQueriesToBalance * threads * kTypicalLeaf;
}

size_t middle_sieve_bucket(const Node& subtree, size_t queries) {
  constexpr size_t kWorthSieving = 4096;  // queries
  constexpr size_t kOneSieve = kTypicalLeaf * Skeleton::kMaxBuckets;
  if (subtree.size <= 4 * kOneSieve || queries < kWorthSieving) return 0;
  return queries * kOneSieve / subtree.size / 2 + 1;
}

bool measures_all_images(size_t points, size_t images, size_t dims) {
  // In the time of measuring a vector of images:
  constexpr size_t kEachSearch = 90;
  constexpr size_t kEachImageBuilt = 25;
  constexpr size_t kMostCoordinates = size_t{1}
                                      << 22;  // for one thread, and with no look for Ctrl-C
  const bool cheaper =
      points * images / simd::kLanes <= kEachSearch * points + kEachImageBuilt * images;
  return overrides.all_pairs.value_or(cheaper) &&
         double(points) * double(images) * double(dims) <= kMostCoordinates;
}

bool seldom_prunes(size_t dims) { return dims > 32; }

bool scans_at_once(const Plan& plan, size_t dims) {
  constexpr double kWorthTrying = 12 * Block::kCapacity;  // points that a scan costs as much as
  return seldom_prunes(dims) && plan.walk_budget < kWorthTrying * double(dims);
}

bool counts_leaf_by_leaf(double min_samples) { return min_samples > Block::kCapacity; }

size_t frontier_budget(size_t points, size_t dims) {
  constexpr size_t kWorthWalking = 3;      // points, whose searches one walk may save
  constexpr size_t kMeasuredPerPoint = 8;  // where boxes do not prune, a scan is faster
  const bool pays = overrides.frontier.value_or(points >= kWorthWalking && !seldom_prunes(dims));
  return pays ? kMeasuredPerPoint * points : 0;
}

PairPlan plan_pairs(const Tree& first, const Tree& second) {
  constexpr size_t kWorthTurning = 4;    // times as large; the pairs must then be sorted again
  constexpr size_t kSecondSearch = 128;  // queries that cost what setting up a search does
  const auto much_larger = [](const Tree& a, const Tree& b) {
    return a.size() > kWorthTurning * b.size() + kSecondSearch;
  };
  // Boxes against boxes pay only where both trees are about as dense, and where boxes prune at all.
  const bool alike = !much_larger(first, second) && !much_larger(second, first);
  return {overrides.second_leads.value_or(much_larger(first, second)),
          overrides.dual_walk.value_or(alike && first.dims() <= Packet::kMostDims)};
}

size_t sparse_pairs_budget(const Tree& tree) {
  constexpr size_t kLeastLeafSize = 32;  // smaller leaves make too many pairs of leaves
  if (tree.settings().balance.leaf_size < kLeastLeafSize || !plan_pairs(tree, tree).dual_walk)
    return overrides.sparse_pairs.value_or(0);
  // Beyond 3-D, a search measures many more points for each that it finds.
  return overrides.sparse_pairs.value_or(tree.dims() <= 3 ? 6 : 20);
}

bool measures_all_pairs(const Tree& first, const Tree& second, Norm norm, bool ordered) {
  // Points are measured a vector at a time, each of which costs about what one coordinate does in a
  // walk. Testing a vector and keeping its hits costs as much as three more axes.
  constexpr size_t kTestingAxes = 3;
  const auto each = double(ceil_div(second.size(), simd::kLanes * (ordered ? 2 : 1)) *
                           (first.dims() + kTestingAxes));
  const bool cheaper =
      each <= kEachQuery && double(first.size()) * std::max(each, 1.0) <= 2 * kWorthAThread;
  return overrides.all_pairs.value_or(cheaper) && !norm.is_costly();
}

}  // namespace pkd
