#include "search/range/radius.hpp"

#include "geometry/coordinate_checks.hpp"
#include "search/knn/nearest.hpp"
#include "search/range/balls.hpp"

namespace pkd {
namespace {

// What a search does with each ball.
struct Task {
  const RadiusOptions& options;
  HitSink* sink = nullptr;    // for reports
  int64_t* counts = nullptr;  // for counts
  // For pairs, whose queries are points tagged with their ids:
  const LiveRows* rows = nullptr;
  bool ordered = false;
  std::atomic<size_t>* counted = nullptr;  // the hits so far; the search stops above most_counted
  size_t most_counted = SIZE_MAX;
};

template <class Metric>
class BallSearcher {
 public:
  BallSearcher(const Tree& tree, const Metric& metric, const Task& task, bool packets,
               size_t thread)
      : storage_(tree.storage()),
        metric_(metric),
        task_(task),
        options_(task.options),
        thread_(thread),
        with_distances_(options_.format.distances || options_.order == HitOrder::kByDistance),
        balls_(tree.storage(), metric, options_, packets),
        within_(with_distances_),
        nearest_(metric, options_.most) {}

  void answer(Chunk chunk) {
    const auto bound = [&](const double* query, Id tag) { return bound_of(query, row_of(tag)); };
    if (task_.sink && !task_.sink->counting()) {
      return balls_.for_each(chunk, false, bound, [&](const Ball& ball) {
        if (task_.sink->counting()) return task_.sink->set_count(row_of(ball.tag), count(ball));
        task_.sink->add(row_of(ball.tag), report(ball), thread_);
      });
    }
    if (task_.counted && *task_.counted > task_.most_counted) return;
    size_t total = 0;
    balls_.for_each(chunk, !task_.ordered, bound, [&](const Ball& ball) {
      const size_t found = count(ball);
      total += found;
      task_.sink ? task_.sink->set_count(row_of(ball.tag), found)
                 : void(task_.counts[ball.tag] = int64_t(found));
    });
    if (task_.counted) *task_.counted += total;
  }

 private:
  using Ball = typename Balls<Metric>::Ball;

  [[nodiscard]] size_t row_of(Id tag) const {
    return task_.rows ? (*task_.rows)(tag) : size_t(tag);
  }

  [[gnu::noinline]] size_t count(const Ball& ball) {
    if (task_.ordered) {
      CountAbove counter{ball.bound, ball.tag};
      balls_.search(ball, counter);
      return counter.total;
    }
    CountWithin counter(ball.bound);
    balls_.search(ball, counter);
    return std::min(counter.count, options_.most);
  }

  [[gnu::noinline]] const HitList& report(const Ball& ball) {
    if (options_.most < storage_.size()) {
      nearest_.start(ball.bound);
      balls_.search_alone(ball.query, nearest_);
      nearest_.finish();
      return nearest_.found();
    }
    within_.start(ball.bound, task_.ordered ? ball.tag : -1);
    balls_.search(ball, within_);
    HitList& found = within_.found;
    if (with_distances_) metric_.roots(found.distances.data(), found.size);
    if (options_.order == HitOrder::kByDistance) found.sort_by_distance(found.size);
    if (options_.order == HitOrder::kById) found.sort_by_id(options_.format.distances);
    return found;
  }

  // Also asks for the row's memory, which lies anywhere.
  double bound_of(const double* query, size_t row) {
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
  const Task& task_;
  const RadiusOptions& options_;
  size_t thread_;
  bool with_distances_;
  Balls<Metric> balls_;
  Within within_;
  NearestMany<Metric> nearest_;
  double radius_ = -1;
  double bound_ = -1;
};

bool in_packets(const Tree& tree, const RadiusOptions& options, size_t queries) {
  constexpr size_t kLeastQueries = 64;  // fewer do not repay the packets' set-up
  return tree.dims() <= Packet::kMostDims && queries >= kLeastQueries &&
         options.most >= tree.size();
}

// deal(answer) hands out the queries; `period` is the metric's.
void search_balls(const Tree& tree, std::span<const double> period, const Task& task,
                  size_t queries, size_t threads, FunctionRef<void(AnswerChunk)> deal) {
  with_metric(tree.dims(), task.options.p, period, [&]<class Metric>(const Metric& metric) {
    const bool packets = in_packets(tree, task.options, queries);
    PerThread<BallSearcher<Metric>> searchers(threads);
    deal([&](Chunk chunk, size_t thread) {
      searchers.get(thread, tree, metric, task, packets, thread).answer(chunk);
    });
  });
}

size_t threads_for(const Tree& tree, size_t queries, Workers workers) {
  constexpr size_t kUsualLeaves = 8;  // that a ball meets
  return query_threads(workers, queries,
                       std::min(kUsualLeaves, 1 + tree.size() / Block::kCapacity));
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
  const size_t threads = threads_for(tree, count, workers);
  return HitSink::collect(count, threads, format_for(tree, options), [&](HitSink& sink) {
    search_balls(tree, tree.settings().period, {options, &sink}, count, threads,
                 [&](AnswerChunk answer) { for_each_chunk(tree, queries, threads, answer); });
  });
}

Buffer<int64_t> count_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                             Workers workers) {
  require_finite(queries, "'x'", workers);
  options.check(tree.issued());
  Buffer<int64_t> counts(row_count(queries));
  const size_t threads = threads_for(tree, counts.size(), workers);
  search_balls(tree, tree.settings().period, {options, nullptr, counts.data()}, counts.size(),
               threads,
               [&](AnswerChunk answer) { for_each_chunk(tree, queries, threads, answer); });
  return counts;
}

Hits radius_join(const Tree& first, const Tree& second, const RadiusOptions& options, bool ordered,
                 Workers workers, FunctionRef<void()> require_room) {
  constexpr size_t kWorthAsking = size_t{1} << 30;  // bytes; asking costs another search
  const LiveRows rows(first, workers);
  const size_t threads = threads_for(second, first.size(), workers);
  return HitSink::collect(first.size(), threads, format_for(second, options), [&](HitSink& sink) {
    std::atomic<size_t> counted{0};
    Task task{options,
              &sink,
              nullptr,
              &rows,
              ordered,
              &counted,
              kWorthAsking / options.format.bytes_per_hit()};
    const auto search = [&] {
      search_balls(second, first.settings().period, task, first.size(), threads,
                   [&](AnswerChunk answer) { for_each_own_chunk(first, threads, answer); });
    };
    search();
    if (counted <= task.most_counted) return;
    require_room();
    task.most_counted = SIZE_MAX;
    search();
  });
}

}  // namespace pkd
