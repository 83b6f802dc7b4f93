#include "search/planner.hpp"

#include "kdtree/build.hpp"
#include "kdtree/kept_rows.hpp"
#include "search/scan.hpp"

namespace pkd {
namespace {

// On uniform data a search comes to about (kHomePoints + k) 2^(kGrowthPerAxis m) points.
constexpr double kHomePoints = 32;
constexpr double kGrowthPerAxis = 0.75;

Tree kept_tree(const Tree& tree, std::span<const uint8_t> mask, Workers workers) {
  const auto keep = [mask](const Id* ids, size_t count) {
    uint64_t kept = 0;
    while (count-- > 0) kept = 2 * kept + (mask[size_t(ids[count])] != 0);
    return kept;
  };
  return tree.storage().with_precision([&]<class T>(T) {
    const Buffer<T> all = kept_rows<T>(tree.storage(), keep, workers);
    return Tree(build_storage(Rows<T>::tagged(all, tree.dims()), tree.settings().balance, workers),
                tree.settings(), tree.issued(), 0);
  });
}

// A few entries stand for the mask, which may be far too long to read for a small batch.
double kept_share(std::span<const uint8_t> mask) {
  constexpr size_t kSamples = 128;
  Random random(mask.size());
  size_t kept = 0;
  for (size_t i = 0; i < kSamples; ++i) kept += mask[random.below(mask.size())] != 0;
  return double(std::max<size_t>(kept, 1)) / kSamples;
}

}  // namespace

std::optional<double> scan_budget(const Tree& tree, std::span<const double> period,
                                  const SearchOptions& options, size_t queries, size_t k) {
  // With eps each way gives its own approximation, and the answer must not depend on the threads.
  if (tree.dims() < kLeastScannedDims || options.eps > 0) return std::nullopt;
  // A scan also measures its first leaves exactly, and then a few points for each neighbour.
  constexpr double kMeasuredPerNeighbour = 8;
  return Scan::cost(tree.storage(), period, options.p, queries) + 2 * Block::kCapacity +
         kMeasuredPerNeighbour * double(k);
}

double expected_walk(const Tree& tree, size_t k) {
  return std::min(double(tree.size()),
                  (kHomePoints + double(k)) * std::exp2(kGrowthPerAxis * double(tree.dims())));
}

size_t query_threads(const Tree& tree, const SearchOptions& options, size_t queries, double points,
                     Workers workers) {
  // Costs in coordinates. Starting a search and writing its row cost as much as a few leaves.
  constexpr double kWorthAThread = 100'000;
  constexpr double kEachQuery = 200;
  constexpr double kEachPower = 8;  // for a norm that needs them
  const bool plain = options.p == 1 || options.p == 2 || options.p == kInfinity;
  const double each = kEachQuery + double(tree.dims()) * points * (plain ? 1 : kEachPower);
  return workers.threads(size_t(double(queries) * std::min(1.0, each / kWorthAThread)), 1);
}

void search_kept_points(const Tree& tree, const SearchOptions& options, size_t queries, size_t k,
                        Workers workers,
                        FunctionRef<void(const Tree&, const SearchOptions&)> search) {
  if (!options.mask || tree.size() == 0) return search(tree, options);
  // In hidden points that a search comes to: the cost of looking each point up, and of building.
  constexpr double kEachLookedUp = 0.5;
  constexpr double kEachBuilt = 8;
  constexpr double kWithinBound =
      0.25;  // the share of a walk's points that the mask is asked about
  const double share = kept_share(*options.mask);
  const double budget = double(tree.size()) * (kEachLookedUp + kEachBuilt * share);
  // What an even mask would waste. One that hides whole regions wastes more, which the budget
  // finds.
  const double waste = double(queries) * kWithinBound * expected_walk(tree, k) * (1 / share - 2);
  SearchOptions changed = options;
  if (waste < budget) {
    std::atomic<int64_t> left{int64_t(budget)};
    changed.mask_budget = &left;
    try {
      return search(tree, changed);
    } catch (const MaskTooSparse&) {
      changed.mask_budget = nullptr;
    }
  }
  changed.mask.reset();
  search(kept_tree(tree, *options.mask, workers), changed);
}

}  // namespace pkd
