#include "search/scan.hpp"

#include "base/work.hpp"

namespace pkd {
namespace {

// Costs a point, where 1 is that of the plain scan with its leaf in cache.
constexpr double kWalkCost = 3;       // a walk also tests boxes, and finds its leaves cold
constexpr double kFilterCost = 0.16;  // twice the lanes, and one operation for three
constexpr double kReadCost = 1.5;     // to fetch a leaf for a chunk of queries
constexpr double kPackCost = 1.5;     // and to convert it
// The filter's packing is repaid from this many queries.
constexpr size_t kWorthFiltering = 3;
// More survivors than this cost as much one by one as their whole block does in vectors.
constexpr size_t kMostSurvivors = Block::kCapacity / simd::kLanes;

bool filters(const Storage& storage, std::span<const double> period, double p, size_t queries) {
  return p == 2 && period.empty() && queries >= kWorthFiltering && MatrixFilter::suits(storage);
}

}  // namespace

Scan::Scan(const Storage& storage, std::span<const double> period, const SearchOptions& options,
           bool in_order)
    : storage_(storage), period_(period), p_(options.p), mask_(options), in_order_(in_order) {}

double Scan::cost(const Storage& storage, std::span<const double> period, double p,
                  size_t queries) {
  const auto together = double(std::clamp<size_t>(queries, 1, kChunkSize));
  const double each = filters(storage, period, p, queries)
                          ? kFilterCost + (kReadCost + kPackCost) / together
                          : 1 + kReadCost / together;
  return double(storage.size()) * each / kWalkCost;
}

void Scan::run(const Node& top, Chunk queries, std::span<AnyCollector> collectors) {
  if (p_ == 2 && period_.empty() && !in_order_)
    return run_with(Euclidean<0>(storage_.dims()), top, queries, collectors);
  run_with(Minkowski(storage_.dims(), p_, period_), top, queries, collectors);
}

template <class Metric>
void Scan::run_with(const Metric& metric, const Node& top, Chunk queries,
                    std::span<AnyCollector> collectors) {
  const bool filtered = filters(storage_, period_, p_, queries.size);
  Tally measured(work_done.measured);
  const auto take_survivors = [&](size_t i, const Node& node, size_t base, uint64_t unsure,
                                  uint64_t sure) {
    AnyCollector& collector = collectors[i];
    const Leaf leaf = storage_.leaf(node);
    Block block;
    block.ids = leaf.ids + base;
    block.count = std::min(Block::kCapacity, node.size - base);
    // Only those that the filter names: it may come to the rest of this block in its next panel.
    const uint64_t named = unsure | sure;
    storage_.with_precision([&]<class T>(T) {
      const T* columns = leaf.column<T>(0) + base;
      if (size_t(std::popcount(unsure)) <= kMostSurvivors) {
        measured.count += size_t(std::popcount(unsure));
        return block.measure_some(metric, queries[i], columns, leaf.stride, collector.bound(),
                                  unsure, sure);
      }
      measured.count += block.count;
      block.measure_all(metric, queries[i], columns, leaf.stride, collector.bound());
      for_each_bit(block.near & ~named, [&](size_t at) { block.distances[at] = NAN; });
      block.near &= named;
    });
    if (mask_) block.hide(mask_);
    collector.take(block);
    return collector.bound();
  };
  if (filtered) {
    if (!filter_) filter_.emplace(storage_);
    filter_->start(
        queries, [&](size_t i) { return collectors[i].bound(); }, !collectors[0].needs().distances);
  }
  storage_.walk(top, [&](const Node& node) {
    if (!node.is_leaf()) return true;
    Interrupt::check();
    if (filtered && !node.is_heavy()) {
      filter_->add(node, take_survivors);
      return false;
    }
    measured.count += queries.size * (node.is_heavy() ? 1 : node.size);
    for (size_t i = 0; i < queries.size; ++i) {
      const auto take = [&](Block& block) {
        collectors[i].take(block);
        return true;
      };
      if (node.is_heavy() &&
          distance(metric, storage_.box(node).lo, queries[i]) > collectors[i].bound())
        continue;
      scan_leaf(storage_, node, metric, queries[i], collectors[i].bound(), take,
                collectors[i].needs(), mask_);
    }
    return false;
  });
  if (filtered) filter_->flush(take_survivors);
}

}  // namespace pkd
