#include "search/range/radius.hpp"

#include "base/parallel_algorithms.hpp"
#include "search/knn/nearest.hpp"
#include "search/range/ball_packets.hpp"

namespace pkd {
namespace {

// How a query's tag leads to its row of the result, and to the ids that it may find.
struct Tags {
  const LiveRows* rows = nullptr;  // if the tags are the ids of a tree's points
  bool ordered = false;

  [[nodiscard]] size_t row(Id tag) const { return rows ? (*rows)(tag) : size_t(tag); }
  [[nodiscard]] Id floor(Id tag) const { return ordered ? tag : -1; }
};

// What the driver's three jobs by radius share: each query's bound.
template <class M>
class Balls {
 public:
  using Metric = M;

  Balls(const PlannedSearch& search, const Metric& given, const RadiusOptions& asked,
        Tags of_queries)
      : metric(given),
        options(asked),
        tags(of_queries),
        storage_(search.storage()),
        common_bound_(options.radii.size() == 1 ? reduce_radius(metric, options.radii[0]) : 0) {}

  double bound(const double* query, Id tag) const {
    const double reduced = options.radii.size() == 1
                               ? common_bound_
                               : reduce_radius(metric, options.radii[tags.row(tag)]);
    if (reduced == kLargest && storage_.size() > 0) [[unlikely]]
      require_no_overflow(metric, reduced, {query, query}, storage_.box(storage_.root()));
    return reduced;
  }

  Metric metric;
  const RadiusOptions& options;
  Tags tags;

 private:
  const Storage& storage_;
  double common_bound_;
};

// Counts the points in each ball.
template <class Metric>
struct CountJob : Balls<Metric> {
  using Collector = CountWithin;

  static CountWithin collector() { return {}; }
  [[nodiscard]] bool needs_ids() const { return this->tags.ordered; }
  void prefetch(Id tag) const { counts.prefetch(this->tags.row(tag)); }
  void start(CountWithin& counter, double bound, Id tag) const {
    counter.start(bound, this->tags.floor(tag));
  }
  void finish(const CountWithin& counter, const double* /*query*/, Id tag, size_t thread) const {
    counts.set(this->tags.row(tag), std::min(counter.count, this->options.most) - uncounted,
               thread);
  }
  [[nodiscard]] std::unique_ptr<PacketSearch> packets(const PlannedSearch& search,
                                                      size_t thread) const {
    return std::make_unique<BallPackets<CountJob>>(search, *this, thread);
  }

  RowCounts counts;
  size_t uncounted;  // hits that every row is sure to have
};

// Lists all the points in each ball.
template <class Metric>
struct ListJob : Balls<Metric> {
  using Collector = Within;

  [[nodiscard]] Within collector() const { return Within(needs_distances()); }
  static bool needs_ids() { return true; }
  void prefetch(Id tag) const { sink.prefetch(this->tags.row(tag)); }
  void start(Within& within, double bound, Id tag) const {
    within.start(bound, this->tags.floor(tag));
  }
  void finish(Within& within, const double* /*query*/, Id tag, size_t thread) const {
    HitList& found = within.found;
    if (needs_distances()) this->metric.roots(found.distances.data(), found.size);
    if (order == HitOrder::kByDistance) found.sort_by_distance(found.size);
    if (order == HitOrder::kById) found.sort_by_id(this->options.format.distances);
    if (revise) (*revise)(tag, this->tags.row(tag), found);
    sink.add(this->tags.row(tag), found, thread);
  }
  [[nodiscard]] std::unique_ptr<PacketSearch> packets(const PlannedSearch& search,
                                                      size_t thread) const {
    return std::make_unique<BallPackets<ListJob>>(search, *this, thread);
  }
  [[nodiscard]] bool needs_distances() const {
    return this->options.format.distances || order == HitOrder::kByDistance;
  }

  HitSink& sink;
  HitOrder order;
  const ReviseHits* revise;  // or null
};

// Lists the nearest few points in each ball.
template <class Metric>
struct CappedListJob : Balls<Metric> {
  using Collector = NearestMany<Metric>;

  [[nodiscard]] Collector collector() const { return {this->metric, this->options.most}; }
  void prefetch(Id tag) const { sink.prefetch(this->tags.row(tag)); }
  static void start(Collector& nearest, double bound, Id /*tag*/) { nearest.start(bound); }
  void finish(Collector& nearest, const double* /*query*/, Id tag, size_t thread) const {
    nearest.finish();
    sink.add(this->tags.row(tag), nearest.found(), thread);
  }

  HitSink& sink;
};

void count_balls(const PlannedSearch& search, const RadiusOptions& options, Tags tags,
                 const RowCounts& counts, size_t uncounted = 0) {
  with_metric(search, [&]<class Metric>(const Metric& metric) {
    run_batch(search, CountJob<Metric>{{search, metric, options, tags}, counts, uncounted});
  });
}

void list_balls(const PlannedSearch& search, const RadiusOptions& options, Tags tags,
                const ReviseHits* revise, HitSink& sink) {
  // Where the threads decide which queries are scanned, the order of the hits must not show it.
  const HitOrder order =
      options.order == HitOrder::kAny && search.plan.may_scan() ? HitOrder::kById : options.order;
  with_metric(search, [&]<class Metric>(const Metric& metric) {
    const Balls<Metric> balls(search, metric, options, tags);
    if (options.most < search.tree->size()) {
      run_batch(search, CappedListJob<Metric>{balls, sink});
    } else {
      run_batch(search, ListJob<Metric>{balls, sink, order, revise});
    }
  });
}

Request request_balls(const Tree& tree, Queries queries, std::span<const double> period,
                      const RadiusOptions& options, Workers workers) {
  const double radius = options.radii.empty() ? 0 : options.radii[0];
  return {&tree, queries, period, options, Demand::within(radius, options.most), workers};
}

// Counting the pairs with i < j must read every id, even in the rows that have few such pairs.
// Counting each pair from both its ends takes whole subtrees, and so finds out far sooner.
void require_room_for_pairs(const PlannedSearch& search, const RadiusOptions& options, Tags tags,
                            int64_t* scratch) {
  HitSink::count_within_memory(
      scratch, search.queries.size(), search.plan.threads,
      double(options.format.bytes_per_hit()) / 2,
      [&](const RowCounts& counts) {
        count_balls(search, options, {tags.rows}, counts, /*uncounted=*/1);
      },
      search.tree->size() - 1);
}

// For an answer that says only which points are within the radius.
void ignore_distances(Request& request, const RadiusOptions& options) {
  if (options.radii.size() == 1) request.demand.resolution = options.radii[0];
}

Hits collect_hits(
    Request request, const RadiusOptions& options, Tags tags, const ReviseHits* revise = nullptr,
    FunctionRef<void()> require_room = [] {}) {
  HitsFormat format = options.format;
  format.small_ids = request.tree->issued() <= UINT32_MAX;
  const bool ranks = options.order == HitOrder::kByDistance || options.most < request.tree->size();
  if (!format.distances && !ranks && !revise) ignore_distances(request, options);
  Hits hits;
  plan_and_search(request, [&](const PlannedSearch& search) {
    const auto list = [&](HitSink& sink) { list_balls(search, options, tags, revise, sink); };
    const auto count = [&](const RowCounts& counts) {
      require_room();
      if (tags.ordered) require_room_for_pairs(search, options, tags, counts.counts);
      // A ball may hold far more points than a capped search looks at.
      const bool must_list = revise || options.most < search.tree->size();
      must_list ? HitSink::count_by_listing(list, counts)
                : count_balls(search, options, tags, counts);
    };
    hits = HitSink::collect(request.queries.size(), search.plan.threads, format, list, count,
                            search.tree->size());
  });
  return hits;
}

// Throws RunningTotal::Exceeded, unless the total is not much above the limit.
Buffer<int64_t> collect_counts(Request request, const RadiusOptions& options, Tags tags,
                               std::optional<size_t> limit = {}) {
  ignore_distances(request, options);
  Buffer<int64_t> counts(request.queries.size());
  plan_and_search(request, [&](const PlannedSearch& search) {
    std::optional<RunningTotal> total;
    if (limit) total.emplace(*limit, search.plan.threads);
    count_balls(search, options, tags, {counts.data(), total ? &*total : nullptr});
  });
  return counts;
}

Request request_balls(const Tree& tree, const Queries& queries, const RadiusOptions& options,
                      Workers workers) {
  return request_balls(tree, queries, tree.settings().period, options, workers);
}

Request request_balls(const Join& join, const RadiusOptions& options, Workers workers) {
  return request_balls(join.searched, Queries(join.queries), join.period, options, workers);
}

int64_t sum_of(const Buffer<int64_t>& counts, Workers workers) {
  parallel_partial_sum(counts.data(), counts.size(), workers.threads(counts.size(), kStreamGrain));
  return counts.size() ? counts.end()[-1] : 0;
}

}  // namespace

Hits query_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                  Workers workers) {
  return collect_hits(request_balls(tree, Queries::checked(queries, workers), options, workers),
                      options, {});
}

Buffer<int64_t> count_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                             Workers workers) {
  return collect_counts(request_balls(tree, Queries::checked(queries, workers), options, workers),
                        options, {});
}

Hits revised_radius(const Tree& tree, std::span<const Id> ids, bool ordered,
                    const RadiusOptions& options, Workers workers, ReviseHits revise,
                    FunctionRef<void()> require_room) {
  const LiveRows rows(IdSet(ids, workers));
  const IdFilter filter(rows.members(), workers);
  const auto choose = [&](const Id* some, size_t count) { return filter.members(some, count); };
  return collect_hits(request_balls(tree, Queries(tree, choose), options, workers), options,
                      {&rows, ordered}, &revise, require_room);
}

Hits revised_radius(const Tree& tree, Rows<double> queries, const RadiusOptions& options,
                    Workers workers, ReviseHits revise, FunctionRef<void()> require_room) {
  return collect_hits(request_balls(tree, Queries::checked(queries, workers), options, workers),
                      options, {}, &revise, require_room);
}

Hits radius_join(const Join& join, const RadiusOptions& options, Workers workers) {
  const LiveRows rows(join.queries, workers);
  return collect_hits(request_balls(join, options, workers), options, {&rows, join.ordered});
}

Buffer<int64_t> count_join_rows(const Join& join, const RadiusOptions& options, Workers workers) {
  const LiveRows rows(join.queries, workers);
  return collect_counts(request_balls(join, options, workers), options, {&rows, join.ordered});
}

int64_t count_join(const Join& join, const RadiusOptions& options, Workers workers) {
  return sum_of(count_join_rows(join, options, workers), workers);
}

bool has_fewer_hits(size_t limit, const Join& join, const RadiusOptions& options,
                    Workers workers) try {
  const LiveRows rows(join.queries, workers);
  const Buffer<int64_t> counts =
      collect_counts(request_balls(join, options, workers), options, {&rows, join.ordered}, limit);
  return size_t(sum_of(counts, workers)) < limit;
} catch (const RunningTotal::Exceeded&) {
  return false;
}

}  // namespace pkd
