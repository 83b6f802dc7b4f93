#include "search/planner.hpp"

#include "kdtree/build.hpp"
#include "search/scan.hpp"

namespace pkd {
namespace {

// On uniform data a search comes to about (kHomePoints + k) 2^(kGrowthPerAxis m) points.
constexpr double kHomePoints = 32;
constexpr double kGrowthPerAxis = 0.75;

Tree kept_tree(const Tree& tree, std::span<const uint8_t> mask, Workers workers) {
  const Storage& storage = tree.storage();
  const std::vector<Storage::Part> parts = storage.parts(storage.root(), kSweepGrain);
  return storage.with_precision([&]<class T>(T) {
    const size_t stride = Rows<T>::tagged_stride(tree.dims());
    std::vector<std::vector<T>> found(parts.size());
    parallel_for(parts.size(), workers.threads(tree.size(), kStreamGrain),
                 [&](size_t task, size_t /*thread*/) {
                   std::vector<T> rows;
                   storage.walk(*parts[task].node, [&](const Node& node) {
                     if (!node.is_leaf()) return true;
                     const Id* ids = storage.leaf(node).ids;
                     for (size_t base = 0; base < node.size; base += 64) {
                       uint64_t kept = 0;
                       for (size_t i = std::min<size_t>(64, node.size - base); i-- > 0;)
                         kept = 2 * kept + (mask[size_t(ids[base + i])] != 0);
                       size_t at = rows.size();
                       rows.resize(at + stride * size_t(std::popcount(kept)));
                       for_each_bit(kept, [&](size_t i) {
                         storage.copy_point(node, base + i, &rows[at]);
                         simd::store(&rows[at + tree.dims()], ids[base + i]);
                         at += stride;
                       });
                     }
                     return false;
                   });
                   found[task] = std::move(rows);
                 });
    size_t words = 0;
    for (const std::vector<T>& part : found) words += part.size();
    const Buffer<T> all(words);
    T* out = all.data();
    for (const std::vector<T>& part : found) out = std::ranges::copy(part, out).out;
    const Rows<T> rows = Rows<T>::tagged(all.data(), words / stride, tree.dims());
    return Tree(build_storage(rows, tree.settings().balance, workers), tree.settings(),
                tree.issued(), 0);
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
