// Divides an R-tree's queries among threads, in an order in which neighbours find the same nodes in
// cache.
#pragma once

#include "base/instrumentation.hpp"
#include "base/parallel_algorithms.hpp"
#include "rtree/rtree.hpp"
#include "rtree/sort_tile_recursive.hpp"
#include "search/planner.hpp"

namespace pkd {

class QueryBatch {
 public:
  QueryBatch(const RTree& tree, Boxes queries, Workers workers)
      : plan(plan_rtree(queries.size, tree.size(), workers)), queries_(queries) {
    if (!plan.order) return;
    const Buffer<double> corners(queries.size * queries.dims);
    parallel_each(corners.size(), plan.threads, [from = queries.lo, to = corners.data()](size_t i) {
      to[i] = std::isnan(from[i]) ? 0 : std::clamp(from[i], -kLargest, kLargest);
    });
    order_ = str_order({corners.data(), queries.size, queries.dims}, kQueriesPerTile, plan.threads);
  }

  // Calls answer(row, thread), which returns how many nodes it tested; and ahead(row) before it.
  template <class Ahead, class Answer>
  void run(const Ahead& ahead, const Answer& answer) const {
    const ProgressPhase phase("searching");
    parallel_blocks(queries_.size, queries_per_task(queries_.size, plan.threads), plan.threads,
                    [&](size_t begin, size_t end, size_t thread) {
                      Tally measured(work_done.measured);
                      for (size_t i = begin; i < end; ++i) {
                        if (order_.size() && i + kQueriesAhead < end) {
                          const size_t row = order_[i + kQueriesAhead];
                          simd::prefetch(queries_[row].lo);
                          simd::prefetch(queries_[row].hi);
                          ahead(row);
                        }
                        const size_t tested = answer(order_.size() ? order_[i] : i, thread);
                        measured.count += tested * PackedView::kFanout;
                        if (tested > kNodesPerCheck) Interrupt::check();
                      }
                    });
  }

  const BoxPlan plan;

 private:
  static constexpr size_t kQueriesPerTile = 64;
  static constexpr size_t kQueriesAhead = 4;      // longer than a miss takes
  static constexpr size_t kNodesPerCheck = 1024;  // fewer cost little more than the clock

  Boxes queries_;
  Buffer<size_t> order_;  // empty if that would not pay
};

}  // namespace pkd
