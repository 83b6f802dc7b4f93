#include "search/range/radius.hpp"

#include "geometry/coordinate_checks.hpp"
#include "search/knn/nearest.hpp"
#include "search/query_order.hpp"
#include "search/range/within.hpp"

namespace pkd {
namespace {

template <class Metric>
class BallSearcher {
 public:
  BallSearcher(const Storage& storage, const Metric& metric, const RadiusOptions& options)
      : storage_(storage),
        options_(options),
        traversal_(storage, metric, options),
        nearest_(metric, options.most) {}

  [[gnu::noinline]] size_t count(const double* query, size_t row) {
    CountWithin counter(bound(query, row));
    traversal_.search(query, counter);
    return std::min(counter.count, options_.most);
  }

  const HitList& report(const double* query, size_t row) {
    if (options_.most < storage_.size()) {
      nearest_.start(bound(query, row));
      traversal_.search(query, nearest_);
      nearest_.finish();
      return nearest_.found();
    }
    within_.start(bound(query, row));
    traversal_.search(query, within_);
    HitList& found = within_.found;
    if (options_.format.distances || options_.order == HitOrder::kByDistance) {
      traversal_.metric().roots(found.distances.data(), found.size);
    }
    if (options_.order == HitOrder::kByDistance) found.sort_by_distance(found.size);
    if (options_.order == HitOrder::kById) found.sort_by_id(options_.format.distances);
    return found;
  }

 private:
  double bound(const double* query, size_t row) {
    if (options_.radius(row) != radius_) {
      radius_ = options_.radius(row);
      bound_ = reduce_radius(traversal_.metric(), radius_);
    }
    if (storage_.size() > 0) {
      require_no_overflow(traversal_.metric(), bound_, {query, query},
                          storage_.box(storage_.root()));
    }
    return bound_;
  }

  const Storage& storage_;
  const RadiusOptions& options_;
  Traversal<Metric> traversal_;
  Within within_;
  NearestMany<Metric> nearest_;
  double radius_ = -1;
  double bound_ = -1;
};

size_t check(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
             Workers workers) {
  require_finite(queries, "'x'", workers);
  options.check(tree.issued());
  constexpr size_t kUsualLeaves = 8;  // that a ball meets
  return query_threads(workers, row_count(queries),
                       std::min(kUsualLeaves, 1 + tree.size() / Block::kCapacity));
}

// Calls f(searcher, query, row, thread) for each query.
template <class F>
void for_each_ball(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                   size_t threads, const F& f) {
  with_metric(
      tree.dims(), options.p, tree.settings().period, [&]<class Metric>(const Metric& metric) {
        PerThread<BallSearcher<Metric>> searchers(threads);
        for_each_chunk(tree, queries, threads, [&](Chunk chunk, size_t thread) {
          BallSearcher<Metric>& searcher = searchers.get(thread, tree.storage(), metric, options);
          for (size_t i = 0; i < chunk.size; ++i)
            f(searcher, chunk[i], size_t(chunk.id(i)), thread);
        });
      });
}

}  // namespace

Hits query_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                  Workers workers) {
  const size_t threads = check(tree, queries, options, workers);
  return HitSink::collect(row_count(queries), threads, options.format, [&](HitSink& sink) {
    for_each_ball(tree, queries, options, threads,
                  [&](auto& searcher, const double* query, size_t row, size_t thread) {
                    sink.prefetch(row);
                    if (sink.counting()) return sink.set_count(row, searcher.count(query, row));
                    sink.add(row, searcher.report(query, row), thread);
                  });
  });
}

Buffer<int64_t> count_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                             Workers workers) {
  const size_t threads = check(tree, queries, options, workers);
  Buffer<int64_t> counts(row_count(queries));
  for_each_ball(tree, queries, options, threads,
                [&](auto& searcher, const double* query, size_t row, size_t /*thread*/) {
                  simd::prefetch(&counts[row]);
                  counts[row] = int64_t(searcher.count(query, row));
                });
  return counts;
}

}  // namespace pkd
