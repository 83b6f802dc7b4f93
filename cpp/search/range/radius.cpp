#include "search/range/radius.hpp"

#include <deque>
#include <numeric>

#include "geometry/coordinate_checks.hpp"
#include "search/knn/nearest.hpp"
#include "search/planner.hpp"
#include "search/range/balls.hpp"
#include "search/scan.hpp"

namespace pkd {
namespace {

// What a search does with each ball.
struct BallTask {
  const RadiusOptions& options;
  HitSink* sink = nullptr;    // for reports
  int64_t* counts = nullptr;  // for counts
  // For pairs, whose queries are points tagged with their ids:
  const LiveRows* rows = nullptr;
  bool ordered = false;
  std::atomic<size_t>* counted = nullptr;  // the hits so far; the search stops above most_counted
  size_t most_counted = SIZE_MAX;
};

struct BallPlan {
  std::span<const double> period;
  bool packets;
  std::optional<double> budget;  // of a query on the tree, if it may be scanned instead
};

template <class Metric>
class BallSearcher {
 public:
  BallSearcher(const Tree& tree, const Metric& metric, const BallTask& task, const BallPlan& plan,
               size_t thread)
      : deferred(tree.dims()),
        storage_(tree.storage()),
        metric_(metric),
        task_(task),
        plan_(plan),
        options_(task.options),
        thread_(thread),
        capped_(options_.most < tree.size()),
        with_distances_(options_.format.distances || options_.order == HitOrder::kByDistance),
        balls_(storage_, metric, options_, plan.packets),
        choice_(plan.budget.value_or(0)),
        within_(with_distances_),
        nearest_(metric, options_.most) {}

  void answer(Chunk chunk) {
    if (stopped()) return;
    const bool was_counting = counting();
    balls_.for_each(
        chunk, was_counting && !task_.ordered,
        [&](const double* query, Id tag) { return bound_of(query, tag); },
        [&](const Ball& ball) {
          if (!counting()) return capped_ ? walk_nearest(ball) : walk_within(ball);
          task_.ordered ? walk_and_count(ball, CountAbove{ball.bound, ball.tag})
                        : walk_and_count(ball, CountWithin(ball.bound));
        });
    tell_count();
    if (!deferred.full()) return;
    deferred.deal(1, listing_chunk(storage_.size()),
                  [&](Chunk part, size_t /*thread*/) { scan(part); });
    deferred.clear();
  }

  void scan(Chunk chunk) {
    if constexpr (Metric::kDims == 0) {
      if (stopped()) return;
      if (!counting() && capped_) {
        scan_with<NearestMany<Metric>>(chunk, [&](auto& all, double bound, Id /*tag*/) {
          all.emplace_back(metric_, options_.most).start(bound);
        });
      } else if (!counting()) {
        scan_with<Within>(chunk, [&](auto& all, double bound, Id tag) {
          all.emplace_back(with_distances_).start(bound, floor_of(tag));
        });
      } else {
        scan_with<CountAbove>(
            chunk, [&](auto& all, double bound, Id tag) { all.push_back({bound, floor_of(tag)}); });
      }
      tell_count();
    }
  }

  Deferred deferred;

 private:
  using Ball = typename Balls<Metric>::Ball;

  [[nodiscard]] bool counting() const { return !task_.sink || task_.sink->counting(); }
  [[nodiscard]] bool stopped() const {
    return task_.counted && *task_.counted > task_.most_counted;
  }
  [[nodiscard]] size_t row_of(Id tag) const {
    return task_.rows ? (*task_.rows)(tag) : size_t(tag);
  }
  [[nodiscard]] Id floor_of(Id tag) const { return task_.ordered ? tag : -1; }

  void tell_count() {
    if (task_.counted) *task_.counted += std::exchange(counted_, 0);
  }

  // Delivers what search() collects, unless it spends its budget.
  template <class Collector, class Search>
  PKD_INLINE void walk(const Ball& ball, Collector& collector, const Search& search) {
    if (Metric::kDims > 0 || !plan_.budget) {
      search();
    } else if (!choice_.walks(balls_.traversal(), search)) {
      return deferred.add(ball.query, ball.tag);
    }
    deliver(ball.tag, collector);
  }

  template <class Counter>
  [[gnu::noinline]] void walk_and_count(const Ball& ball, Counter counter) {
    walk(ball, counter, [&] { balls_.search(ball, counter); });
  }
  [[gnu::noinline]] void walk_within(const Ball& ball) {
    within_.start(ball.bound, floor_of(ball.tag));
    walk(ball, within_, [&] { balls_.search(ball, within_); });
  }
  [[gnu::noinline]] void walk_nearest(const Ball& ball) {
    nearest_.start(ball.bound);
    walk(ball, nearest_, [&] { balls_.search_alone(ball.query, nearest_); });
  }

  template <class Collector, class Start>
  void scan_with(Chunk chunk, const Start& start) {
    std::deque<Collector> collectors;
    std::vector<AnyCollector> borrowed;
    for (size_t i = 0; i < chunk.size; ++i) {
      start(collectors, bound_of(chunk[i], chunk.id(i)), chunk.id(i));
      borrowed.push_back(AnyCollector::of(collectors.back()));
    }
    Scan(storage_, plan_.period, options_).run(storage_.root(), chunk, borrowed);
    for (size_t i = 0; i < chunk.size; ++i) deliver(chunk.id(i), collectors[i]);
  }

  void deliver(Id tag, const CountWithin& counter) { deliver_count(tag, counter.count); }
  void deliver(Id tag, const CountAbove& counter) { deliver_count(tag, counter.total); }
  void deliver(Id tag, NearestMany<Metric>& nearest) {
    nearest.finish();
    task_.sink->add(row_of(tag), nearest.found(), thread_);
  }
  void deliver(Id tag, Within& within) {
    HitList& found = within.found;
    if (with_distances_) metric_.roots(found.distances.data(), found.size);
    if (options_.order == HitOrder::kByDistance) {
      found.sort_by_distance(found.size);
    } else if (options_.order == HitOrder::kById || plan_.budget) {
      // Under a budget the threads decide which way a query goes, and that must not show.
      found.sort_by_id(options_.format.distances);
    }
    task_.sink->add(row_of(tag), found, thread_);
  }
  void deliver_count(Id tag, size_t count) {
    count = std::min(count, options_.most);
    counted_ += count;
    if (task_.sink) return task_.sink->set_count(row_of(tag), count);
    task_.counts[row_of(tag)] = int64_t(count);
  }

  // Also asks for the row's memory, which lies anywhere.
  double bound_of(const double* query, Id tag) {
    const size_t row = row_of(tag);
    task_.sink ? task_.sink->prefetch(row) : simd::prefetch(task_.counts + row);
    if (options_.radius(row) != radius_) {
      radius_ = options_.radius(row);
      bound_ = reduce_radius(metric_, radius_);
    }
    if (bound_ == DBL_MAX && storage_.size() > 0)
      require_no_overflow(metric_, bound_, {query, query}, storage_.box(storage_.root()));
    return bound_;
  }

  const Storage& storage_;
  Metric metric_;
  const BallTask& task_;
  const BallPlan& plan_;
  const RadiusOptions& options_;
  size_t thread_;
  bool capped_;
  bool with_distances_;
  Balls<Metric> balls_;
  TreeOrScan choice_;
  Within within_;
  NearestMany<Metric> nearest_;
  size_t counted_ = 0;
  double radius_ = -1;
  double bound_ = -1;
};

// deal(answer) hands out the queries; `period` is the metric's.
void search_balls(const Tree& tree, std::span<const double> period, const BallTask& task,
                  size_t queries, size_t threads, FunctionRef<void(AnswerChunk)> deal) {
  constexpr size_t kLeastPacked = 64;  // fewer queries do not repay the packets' set-up
  const RadiusOptions& options = task.options;
  BallPlan plan{
      period,
      tree.dims() <= Packet::kMostDims && queries >= kLeastPacked && options.most >= tree.size(),
      {}};
  if (!plan.packets) plan.budget = scan_budget(tree, period, options, queries, 0);
  with_metric(tree.dims(), options, period, [&]<class Metric>(const Metric& metric) {
    PerThread<BallSearcher<Metric>> searchers(threads);
    const auto searcher = [&](size_t thread) -> auto& {
      return searchers.get(thread, tree, metric, task, plan, thread);
    };
    deal([&](Chunk chunk, size_t thread) { searcher(thread).answer(chunk); });
    if (!plan.budget) return;
    Deferred all(tree.dims());
    for (size_t thread = 0; thread < threads; ++thread) all.take_from(searcher(thread).deferred);
    all.deal(threads, listing_chunk(tree.size()),
             [&](Chunk chunk, size_t thread) { searcher(thread).scan(chunk); });
  });
}

// The neighbours of a ball, if the points were spread evenly through the tree's box.
size_t expected_hits(const Tree& tree, const RadiusOptions& options) {
  constexpr size_t kLeastHits = 32;  // real points cluster, and so do their queries
  const Box box = box_of(tree.storage().root(), tree.dims());
  const double radius =
      options.radii.empty() ? 0 : options.radii[0] / (options.sphere > 0 ? options.sphere : 1);
  auto hits = double(tree.size());
  for (size_t d = 0; d < tree.dims(); ++d)
    hits *= simd::min(simd::max(2 * radius, 0) / (box.hi[d] - box.lo[d]), 1);
  return std::min(options.most, kLeastHits + size_t(simd::max(hits, 0)));
}

size_t threads_for(const Tree& tree, const RadiusOptions& options, size_t queries,
                   Workers workers) {
  return queries > 1 ? query_threads(tree, options, queries,
                                     expected_walk(tree, expected_hits(tree, options)), workers)
                     : 1;
}

HitsFormat format_for(const Tree& tree, const RadiusOptions& options) {
  HitsFormat format = options.format;
  format.small_ids = tree.issued() <= UINT32_MAX;
  return format;
}

}  // namespace

Hits query_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                  Workers workers) {
  require_finite(queries, "'x'", workers);
  options.check(tree.issued());
  const size_t count = row_count(queries);
  Hits hits;
  search_kept_points(
      tree, options, count, 0, workers, [&](const Tree& searched, const SearchOptions& changed) {
        RadiusOptions mine = options;
        static_cast<SearchOptions&>(mine) = changed;
        const size_t threads = threads_for(searched, mine, count, workers);
        hits = HitSink::collect(count, threads, format_for(tree, options), [&](HitSink& sink) {
          search_balls(
              searched, tree.settings().period, {mine, &sink}, count, threads,
              [&](AnswerChunk answer) { for_each_chunk(searched, queries, threads, answer); });
        });
      });
  return hits;
}

Buffer<int64_t> count_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                             Workers workers) {
  require_finite(queries, "'x'", workers);
  options.check(tree.issued());
  Buffer<int64_t> counts(row_count(queries));
  const size_t threads = threads_for(tree, options, counts.size(), workers);
  search_balls(tree, tree.settings().period, {options, nullptr, counts.data()}, counts.size(),
               threads,
               [&](AnswerChunk answer) { for_each_chunk(tree, queries, threads, answer); });
  return counts;
}

Hits radius_join(const Tree& first, const Tree& second, std::span<const double> period,
                 const RadiusOptions& options, bool ordered, Workers workers,
                 FunctionRef<void()> require_room) {
  constexpr size_t kWorthAsking = size_t{1} << 30;  // bytes; asking costs another search
  const LiveRows rows(first, workers);
  const size_t threads = threads_for(second, options, first.size(), workers);
  return HitSink::collect(first.size(), threads, format_for(second, options), [&](HitSink& sink) {
    std::atomic<size_t> counted{0};
    BallTask task{options,
                  &sink,
                  nullptr,
                  &rows,
                  ordered,
                  &counted,
                  kWorthAsking / options.format.bytes_per_hit()};
    const auto search = [&] {
      search_balls(second, period, task, first.size(), threads,
                   [&](AnswerChunk answer) { for_each_own_chunk(first, threads, answer); });
    };
    search();
    if (counted <= task.most_counted) return;
    require_room();
    task.most_counted = SIZE_MAX;
    search();
  });
}

int64_t count_join(const Tree& first, const Tree& second, std::span<const double> period,
                   const RadiusOptions& options, Workers workers) {
  const LiveRows rows(first, workers);
  const Buffer<int64_t> counts(first.size());
  const size_t threads = threads_for(second, options, first.size(), workers);
  search_balls(second, period, {options, nullptr, counts.data(), &rows}, first.size(), threads,
               [&](AnswerChunk answer) { for_each_own_chunk(first, threads, answer); });
  return std::accumulate(counts.begin(), counts.end(), int64_t{0});
}

}  // namespace pkd
