#include "search/scan.hpp"

#include "base/parallel_algorithms.hpp"
#include "search/planner.hpp"

namespace pkd {

template <class Metric>
Scan<Metric>::Scan(const Storage& storage, const Metric& metric, Norm norm, Mask mask,
                   bool matrix_filter)
    : storage_(storage), metric_(metric), mask_(mask) {
  if (matrix_filter) filter_.emplace(storage, norm);
}

template <class Metric>
void Scan<Metric>::run(const Node& top, Chunk queries, std::span<AnyCollector> collectors) {
  const auto take = [&](size_t i, const MatrixFilter::Run& run, uint64_t unsure, uint64_t sure) {
    measure_survivors(queries[i], collectors[i], run, unsure, sure);
  };
  if (filter_) filter_->start(queries, collectors);
  // The queries are mostly neighbours, so starting near one of them soon tightens all the bounds.
  const double* middle = queries[queries.size / 2];
  for (std::vector<const Node*> stack{&top}; !stack.empty();) {
    const Node& node = *stack.back();
    stack.pop_back();
    if (!node.is_leaf()) {
      const bool right = middle[node.axis] >= node.split;
      for (const bool side : {!right, right}) stack.push_back(&storage_.nth(node.children, side));
      continue;
    }
    Interrupt::check();
    if (filter_ && !node.is_heavy()) {
      filter_->add(node, take);
      continue;
    }
    measured_.count += queries.size * node.measured_size();
    for (size_t i = 0; i < queries.size; ++i) measure_leaf(node, queries[i], collectors[i]);
  }
  if (filter_) filter_->flush(take);
}

template <class Metric>
void Scan<Metric>::measure_leaf(const Node& leaf, const double* query,
                                AnyCollector& collector) const {
  check_if_long(leaf);
  if (leaf.is_heavy() && distance(metric_, storage_.box(leaf).lo, query) > collector.bound())
    return;
  const auto take = [&](Block& block) {
    collector.take(block);
    return true;
  };
  scan_leaf(storage_, leaf, metric_, query, collector.bound(), take, collector.needs(), mask_);
}

// Measures the points that are `unsure`, and takes the `sure` ones for 0 away.
template <class Metric>
void Scan<Metric>::measure_survivors(const double* query, AnyCollector& collector,
                                     const MatrixFilter::Run& run, uint64_t unsure, uint64_t sure) {
  constexpr size_t kAtOnce = 4;
  // NOLINTBEGIN(bugprone-unchecked-optional-access): only the filter calls this
  const auto count = size_t(std::popcount(unsure));
  Block block;
  block.ids = storage_.leaf(*run.leaf).ids + run.from;
  block.count = run.count;
  if (measures_in_rows(metric_.dims(), count)) {
    const double* rows[Block::kCapacity];
    double distances[Block::kCapacity];
    size_t i = 0;
    for_each_bit(unsure, [&](size_t slot) { rows[i++] = filter_->row(run, slot); });
    for (i = 0; i + kAtOnce <= count; i += kAtOnce)
      measure_rows<kAtOnce>(metric_, query, rows + i, distances + i);
    for (; i < count; ++i) measure_rows<1>(metric_, query, rows + i, distances + i);
    i = 0;
    block.fill_some(collector.bound(), unsure, sure, [&](size_t) { return distances[i++]; });
    measured_.count += count;
  } else {
    measure_block(storage_, *run.leaf, run.from, metric_, query, collector.bound(), {}, block);
    block.keep(unsure | sure);
    measured_.count += block.count;
  }
  // NOLINTEND(bugprone-unchecked-optional-access)
  if (mask_) block.hide(mask_);
  collector.take(block);
}

template class Scan<Euclidean<0>>;
template class Scan<Minkowski>;

void QueryList::take_from(QueryList& other, size_t threads) {
  if (used_ == 0) return std::swap(*this, other);
  make_room(other.used_, threads);
  parallel_copy(other.words_.data(), other.used_, threads, words_.data() + used_);
  used_ += other.used_;
  other = QueryList(dims_);
}

void QueryList::make_room(size_t more, size_t threads) {
  if (used_ + more <= words_.size()) return;
  Buffer<double> larger(std::max(2 * used_, used_ + more));
  parallel_copy(words_.data(), used_, threads, larger.data());
  words_ = std::move(larger);
}

}  // namespace pkd
