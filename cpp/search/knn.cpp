#include "search/knn.hpp"

#include "geometry/check.hpp"
#include "search/nearest.hpp"
#include "search/queries.hpp"

namespace pkd {
namespace {

// Where the results go. With `own_rows`, each query is a point of the tree and is left out.
struct Output {
  double* distances;
  Id* ids;
  const LiveRows* own_rows = nullptr;
};

template <class Metric, class Collector>
class Searcher {
 public:
  Searcher(const Tree& tree, const Metric& metric, const KnnOptions& options, size_t k,
           Output output)
      : tree_(tree),
        options_(options),
        output_(output),
        k_(k),
        limit_(reduce_exclusive(metric, options.upper_bound)),
        traversal_(tree.storage(), metric, options),
        collector_(metric, k) {}

  [[gnu::noinline]] void answer(Chunk chunk) {
    const Storage& storage = tree_.storage();
    const size_t columns = options_.columns();
    for (size_t i = 0; i < chunk.size; ++i) {
      const Id tag = chunk.id(i);
      const size_t at = columns * (output_.own_rows ? (*output_.own_rows)(tag) : size_t(tag));
      // Rows are written in no order; the search hides the wait for this one.
      simd::prefetch(output_.distances + at, std::min<size_t>(8 * columns + 56, 320));
      simd::prefetch(output_.ids + at, std::min<size_t>(8 * columns + 56, 320));
      collector_.start(limit_);
      traversal_.search(storage.root(), chunk[i], collector_);
      const Neighbors found = collector_.finish();
      if (found.count < k_ && tree_.size() > 0) {
        require_no_overflow(traversal_.metric(), limit_, {chunk[i], chunk[i]},
                            storage.box(storage.root()));
      }
      write(found, tag, output_.distances + at, output_.ids + at);
    }
  }

 private:
  PKD_INLINE void write(Neighbors found, Id tag, double* distances, Id* ids) const {
    const size_t own = output_.own_rows
                           ? size_t(std::find(found.ids, found.ids + found.count, tag) - found.ids)
                           : SIZE_MAX;
    const std::span<const int64_t> ranks = options_.ranks;
    for (size_t column = 0, n = options_.columns(); column < n; ++column) {
      size_t from = ranks.empty() ? column : size_t(ranks[column] - 1);
      from += from >= own;
      distances[column] = from < found.count ? found.distances[from] : kInfinity;
      ids[column] = from < found.count ? found.ids[from] : tree_.issued();
    }
  }

  const Tree& tree_;
  const KnnOptions& options_;
  Output output_;
  size_t k_;
  double limit_;
  Traversal<Metric> traversal_;
  Collector collector_;
};

// Calls f with the right Searcher type and the arguments that make one.
template <class F>
void with_searcher(const Tree& tree, const KnnOptions& options, Output output, const F& f) {
  options.check(tree.issued());
  const size_t k =
      std::max<size_t>(1, std::min(options.k + (output.own_rows ? 1 : 0), tree.size()));
  with_metric(tree.dims(), options.p, tree.settings().period,
              [&]<class Metric>(const Metric& metric) {
                if (k == 1) {
                  f(std::type_identity<Searcher<Metric, NearestOne<Metric>>>{}, tree, metric,
                    options, k, output);
                } else {
                  f(std::type_identity<Searcher<Metric, NearestMany<Metric>>>{}, tree, metric,
                    options, k, output);
                }
              });
}

void answer_all(const Tree& tree, const KnnOptions& options, Output output, size_t threads,
                FunctionRef<void(AnswerChunk)> deal) {
  with_searcher(
      tree, options, output, [&]<class S>(std::type_identity<S>, const auto&... arguments) {
        PerThread<S> searchers(threads);
        deal(
            [&](Chunk chunk, size_t thread) { searchers.get(thread, arguments...).answer(chunk); });
      });
}

size_t effort(const Tree& tree, const KnnOptions& options) {
  const size_t dims = std::min<size_t>(tree.dims(), 16);
  return std::min((1 + std::min(options.k, tree.size()) / 4) << (dims / 2), 1 + tree.size() / 16);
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
  const size_t threads = query_threads(workers, row_count(queries), effort(tree, options));
  answer_all(tree, options, {result.distances.data(), result.ids.data()}, threads,
             [&](AnswerChunk answer) { for_each_chunk(tree, queries, threads, answer); });
  return result;
}

void knn_one(const Tree& tree, const double* query, const KnnOptions& options, double* distances,
             Id* ids) {
  const Rows<double> row{query, 1, tree.dims()};
  with_searcher(tree, options, {distances, ids},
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
  const size_t threads = query_threads(workers, tree.size(), effort(tree, options));
  answer_all(tree, options, {result.distances.data(), result.ids.data(), &rows}, threads,
             [&](AnswerChunk answer) { for_each_own_chunk(tree, threads, answer); });
  return result;
}

}  // namespace pkd
