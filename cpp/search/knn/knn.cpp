#include "search/knn/knn.hpp"

#include "search/driver.hpp"
#include "search/knn/cooperative.hpp"
#include "search/knn/packet_search.hpp"

namespace pkd {
namespace {

// The driver's job for the k nearest neighbours.
template <class M, template <class> class Nearest>
struct NearestJob {
  using Metric = M;
  using Collector = Nearest<Metric>;
  static constexpr bool kInterleaves = kMeasuredInline<Metric>;

  [[nodiscard]] Collector collector() const { return {metric, writer.k}; }
  PKD_INLINE void prefetch(Id tag) const { writer.prefetch(tag); }
  double bound(const double* /*query*/, Id /*tag*/) const { return limit; }
  static void start(Collector& nearest, double bound, Id /*tag*/) { nearest.start(bound); }
  PKD_INLINE void finish(Collector& nearest, const double* query, Id tag, size_t /*thread*/) const {
    writer.write_checked(metric, limit, query, tag, nearest.finish());
  }
  [[nodiscard]] std::unique_ptr<PacketSearch> packets(const PlannedSearch& search,
                                                      size_t /*thread*/) const {
    return make_nearest_packets(*search.tree, search.mask, upper_bound, writer);
  }

  [[nodiscard]] size_t cooperate(const PlannedSearch& search, Chunk queries) const {
    size_t done = 0;
    for (double cost = 0; done < queries.size && cost < search.plan.cooperative_budget; ++done)
      cost = search_cooperatively(search, queries[done], queries.id(done), upper_bound, writer);
    return done;
  }

  Metric metric;
  const ResultWriter& writer;
  double upper_bound;
  double limit = reduce_exclusive(metric, upper_bound);
};

void cooperate_on_each(const PlannedSearch& search, double upper_bound,
                       const ResultWriter& writer) {
  search.queries.for_each_chunk(
      *search.tree, search.plan.order, 1, [&](Chunk chunk, size_t /*thread*/) {
        for (size_t i = 0; i < chunk.size; ++i)
          search_cooperatively(search, chunk[i], chunk.id(i), upper_bound, writer);
      });
}

void search_nearest(const Tree& tree, Queries queries, const KnnOptions& options, double* distances,
                    Id* ids, const LiveRows* own_rows, Workers workers) {
  const Request request{
      &tree, queries, tree.settings().period, options, Demand::nearest(options.k), workers};
  plan_and_search(request, [&](const PlannedSearch& search) {
    const size_t bytes = 8 * queries.size() * options.columns();
    touch_pages(distances, bytes, search.plan.threads);
    touch_pages(ids, bytes, search.plan.threads);
    const ResultWriter writer(*search.tree, options, distances, ids, own_rows);
    if (search.plan.cooperative) return cooperate_on_each(search, options.upper_bound, writer);
    with_metric(search, [&]<class Metric>(const Metric& metric) {
      if (writer.k == 1) {
        run_batch(search, NearestJob<Metric, NearestOne>{metric, writer, options.upper_bound});
      } else {
        run_batch(search, NearestJob<Metric, NearestMany>{metric, writer, options.upper_bound});
      }
    });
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
  search_nearest(tree, Queries::checked(queries, workers), options, distances, ids, nullptr,
                 workers);
}

KnnResult knn_self(const Tree& tree, const KnnOptions& options, Workers workers) {
  KnnResult result(tree.size(), options.columns());
  const LiveRows rows(tree, workers);
  search_nearest(tree, Queries(tree), options, result.distances.data(), result.ids.data(), &rows,
                 workers);
  return result;
}

KnnResult knn_of_own(const Tree& tree, AnyRows points, Id first, const KnnOptions& options,
                     Workers workers) {
  KnnResult result(row_count(points), options.columns());
  const LiveRows rows(first);
  std::visit([first](auto& typed) { typed.first_id = first; }, points);
  search_nearest(tree, Queries::checked(points, workers), options, result.distances.data(),
                 result.ids.data(), &rows, workers);
  return result;
}

}  // namespace pkd
