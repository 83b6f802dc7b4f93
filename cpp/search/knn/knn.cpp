#include "search/knn/knn.hpp"

#include "geometry/coordinate_checks.hpp"
#include "search/knn/hard_queries.hpp"
#include "search/knn/packet_search.hpp"
#include "search/planner.hpp"
#include "search/traversal.hpp"

namespace pkd {
namespace {

struct Plan {
  size_t threads;
  bool packets;
  std::optional<double> budget;  // of a query on the tree, if it may be given up on
};

Plan choose_plan(const Tree& tree, const KnnOptions& options, size_t queries, Workers workers) {
  // Fewer queries leave lanes empty, and fewer neighbours in all do not repay the set-up.
  constexpr size_t kLeastPacked = 16;
  constexpr double kWorthPackets = 4000;
  constexpr double kNeighboursPerQuery = 32;  // what a search costs even at k = 0
  Plan plan{queries > 1
                ? query_threads(tree, options, queries, expected_walk(tree, options.k), workers)
                : 1,
            queries >= kLeastPacked &&
                double(queries) * (kNeighboursPerQuery + double(options.k)) >= kWorthPackets &&
                PacketSearch::suits(tree, options),
            {}};
  if (options.strategy == Strategy::kAuto && !plan.packets)
    plan.budget = scan_budget(tree, tree.settings().period, options, queries, options.k);
  return plan;
}

// One thread's walks of the tree.
template <class Metric, class Collector>
class Searcher {
 public:
  Searcher(const Tree& tree, const Metric& metric, const KnnOptions& options,
           const ResultWriter& writer, const Plan& plan)
      : tree_(tree),
        options_(options),
        writer_(writer),
        plan_(plan),
        limit_(reduce_exclusive(metric, options.upper_bound)),
        traversal_(tree.storage(), metric, options),
        collector_(metric, writer.k),
        choice_(plan.budget.value_or(0)) {}

  // give_up(query, tag) takes those that spend their budget.
  void answer(Chunk chunk, FunctionRef<void(const double*, Id)> give_up) {
    if (!plan_.packets || is_far(chunk)) return answer_alone(chunk, give_up);
    if (!packets_) packets_ = PacketSearch::make(tree_, options_, writer_);
    for_each_packet(chunk, [&](Packet& packet) {
      for_each_bit(packets_->answer(packet), [&](size_t lane) {
        answer_alone({packet.queries[lane], 1, chunk.dims, chunk.dims, packet.tags[lane]}, give_up);
      });
    });
  }

 private:
  static constexpr size_t kRowsAhead = 4;  // queries: longer than a miss takes

  // From well outside the points, neighbouring queries share few candidates.
  [[nodiscard]] bool is_far(Chunk chunk) const {
    const Euclidean<0> metric(chunk.dims);
    const Box bounds = tree_.storage().box(tree_.storage().root());
    const auto gap = [&](size_t i) { return min_distance(metric, chunk[i], bounds); };
    return std::min({gap(0), gap(chunk.size / 2), gap(chunk.size - 1)}) >
           max_distance(metric, bounds, bounds);
  }

  [[gnu::noinline]] void answer_alone(Chunk chunk, FunctionRef<void(const double*, Id)> give_up) {
    for (size_t i = 0; i < chunk.size; ++i) {
      if (i + kRowsAhead < chunk.size) writer_.prefetch(chunk.id(i + kRowsAhead));
      const double* query = chunk[i];
      collector_.start(limit_);
      if constexpr (Metric::kDims == 0) {
        const auto search = [&] {
          traversal_.search_below(tree_.storage().root(), query, collector_);
        };
        if (!plan_.budget) {
          search();
        } else if (!choice_.walks(traversal_, search)) {
          give_up(query, chunk.id(i));
          continue;
        }
      } else {
        traversal_.search(query, collector_);
      }
      writer_.write_checked(traversal_.metric(), limit_, query, chunk.id(i), collector_.finish());
    }
  }

  const Tree& tree_;
  const KnnOptions& options_;
  const ResultWriter& writer_;
  const Plan& plan_;
  double limit_;
  Traversal<Metric> traversal_;
  Collector collector_;
  TreeOrScan choice_;
  std::unique_ptr<PacketSearch> packets_;
};

using Deal = FunctionRef<void(size_t threads, AnswerChunk)>;

void answer_batch(const Tree& tree, const KnnOptions& options, const ResultWriter& writer,
                  size_t count, Workers workers, Deal deal) {
  Plan plan = choose_plan(tree, options, count, workers);
  HardQueries hard(tree, options, writer, workers, plan.threads);
  if (options.strategy == Strategy::kCooperative)
    return deal(1, [&](Chunk chunk, size_t /*thread*/) { hard.cooperate(chunk); });
  if (options.strategy == Strategy::kScan) {
    deal(plan.threads, [&](Chunk chunk, size_t thread) {
      for (size_t i = 0; i < chunk.size; ++i) hard.defer(chunk[i], chunk.id(i), thread);
    });
    return hard.finish();
  }
  if (plan.budget) plan.budget = hard.share_if_few(count, *plan.budget);
  const auto walk = [&]<class Collector, class Metric>(const Metric& metric) {
    PerThread<Searcher<Metric, Collector>> searchers(plan.threads);
    deal(plan.threads, [&](Chunk chunk, size_t thread) {
      searchers.get(thread, tree, metric, options, writer, plan)
          .answer(chunk, [&](const double* query, Id tag) { hard.defer(query, tag, thread); });
    });
  };
  with_metric(tree.dims(), options, tree.settings().period,
              [&]<class Metric>(const Metric& metric) {
                if (writer.k == 1) return walk.template operator()<NearestOne<Metric>>(metric);
                walk.template operator()<NearestMany<Metric>>(metric);
              });
  if (plan.budget) hard.finish();
}

void answer_all(const Tree& tree, const KnnOptions& options, double* distances, Id* ids,
                const LiveRows* own_rows, size_t count, Workers workers, Deal deal) {
  options.check(tree.issued());
  search_kept_points(tree, options, count, options.k, workers,
                     [&](const Tree& searched, const SearchOptions& changed) {
                       KnnOptions mine = options;
                       static_cast<SearchOptions&>(mine) = changed;
                       answer_batch(searched, mine, {searched, mine, distances, ids, own_rows},
                                    count, workers, deal);
                     });
}

}  // namespace

KnnResult::KnnResult(size_t rows, size_t columns) {
  require_memory(16 * double(rows) * double(columns));
  distances = Buffer<double>(rows * columns);
  ids = Buffer<Id>(rows * columns);
}

void knn(const Tree& tree, const AnyRows& queries, const KnnOptions& options, double* distances,
         Id* ids, Workers workers) {
  require_finite(queries, "'x'", workers);
  answer_all(
      tree, options, distances, ids, nullptr, row_count(queries), workers,
      [&](size_t threads, AnswerChunk answer) { for_each_chunk(tree, queries, threads, answer); });
}

KnnResult knn_self(const Tree& tree, const KnnOptions& options, Workers workers) {
  KnnResult result(tree.size(), options.columns());
  const LiveRows rows(tree, workers);
  answer_all(
      tree, options, result.distances.data(), result.ids.data(), &rows, tree.size(), workers,
      [&](size_t threads, AnswerChunk answer) { for_each_own_chunk(tree, threads, answer); });
  return result;
}

}  // namespace pkd
