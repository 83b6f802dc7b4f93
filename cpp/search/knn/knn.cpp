#include "search/knn/knn.hpp"

#include "geometry/coordinate_checks.hpp"
#include "search/knn/searcher.hpp"
#include "search/planner.hpp"

namespace pkd {
namespace {

// Calls f with the right Searcher type and the arguments that make one.
template <class F>
void with_searcher(const Tree& tree, const KnnOptions& options, const ResultWriter& writer,
                   const F& f) {
  with_metric(tree.dims(), options.p, tree.settings().period,
              [&]<class Metric>(const Metric& metric) {
                if (writer.k == 1) {
                  f(std::type_identity<Searcher<Metric, NearestOne<Metric>>>{}, tree, metric,
                    options, writer);
                } else {
                  f(std::type_identity<Searcher<Metric, NearestMany<Metric>>>{}, tree, metric,
                    options, writer);
                }
              });
}

// deal(threads, answer) hands out all the queries, and probe(i, point) copies one of them.
void answer_all(const Tree& tree, const KnnOptions& options, const ResultWriter& writer,
                size_t count, Workers workers, FunctionRef<void(size_t, AnswerChunk)> deal,
                FunctionRef<void(size_t, double*)> probe) {
  options.check(tree.issued());
  const Plan plan = choose_plan(tree, options, count, workers, probe);
  with_searcher(
      tree, options, writer, [&]<class S>(std::type_identity<S>, const auto&... arguments) {
        PerThread<S> searchers(plan.threads);
        const auto searcher = [&](size_t thread) -> S& {
          return searchers.get(thread, arguments...);
        };
        if (plan.shared)
          return deal(1, [&](Chunk chunk, size_t /*thread*/) {
            S::answer_together(chunk, plan.strategy, plan.threads, searcher);
          });
        deal(plan.threads, [&](Chunk chunk, size_t thread) {
          if (plan.strategy == Strategy::kScan) return searcher(thread).answer_by_scan(chunk);
          plan.packets ? searcher(thread).answer_in_packets(chunk) : searcher(thread).answer(chunk);
        });
      });
}

}  // namespace

KnnResult::KnnResult(size_t rows, size_t columns) {
  require_memory(16 * double(rows) * double(columns));
  distances = Buffer<double>(rows * columns);
  ids = Buffer<Id>(rows * columns);
}

KnnResult knn(const Tree& tree, const AnyRows& queries, const KnnOptions& options,
              Workers workers) {
  require_finite(queries, "'x'", workers);
  KnnResult result(row_count(queries), options.columns());
  answer_all(
      tree, options, {tree, options, result.distances.data(), result.ids.data()},
      row_count(queries), workers,
      [&](size_t threads, AnswerChunk answer) { for_each_chunk(tree, queries, threads, answer); },
      [&](size_t i, double* point) {
        std::visit([&](auto rows) { std::copy_n(rows[i], rows.dims, point); }, queries);
      });
  return result;
}

void knn_one(const Tree& tree, const double* query, const KnnOptions& options, double* distances,
             Id* ids) {
  const Rows<double> row{query, 1, tree.dims()};
  with_searcher(tree, options, {tree, options, distances, ids},
                [&]<class S>(std::type_identity<S>, const auto&... arguments) {
                  S searcher(arguments...);
                  if (tree.settings().period.empty()) return searcher.answer(row);
                  for_each_chunk(tree, row, 1,
                                 [&](Chunk chunk, size_t /*thread*/) { searcher.answer(chunk); });
                });
}

KnnResult knn_self(const Tree& tree, const KnnOptions& options, Workers workers) {
  KnnResult result(tree.size(), options.columns());
  const LiveRows rows(tree, workers);
  const Storage& storage = tree.storage();
  answer_all(
      tree, options, {tree, options, result.distances.data(), result.ids.data(), &rows},
      tree.size(), workers,
      [&](size_t threads, AnswerChunk answer) { for_each_own_chunk(tree, threads, answer); },
      [&](size_t i, double* point) {
        const Node* node = &storage.root();
        while (!node->is_leaf()) {
          const size_t left = Storage::left(*node).size;
          node = i < left ? &Storage::left(*node) : &storage.right(*node);
          i -= i < left ? 0 : left;
        }
        storage.copy_point(*node, i, point);
      });
  return result;
}

}  // namespace pkd
