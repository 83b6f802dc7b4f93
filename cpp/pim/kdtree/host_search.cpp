// The host's side of the searches: it routes tasks and merges what the modules find.

#include "geometry/coordinate_checks.hpp"
#include "pim/kdtree/leaf_search.hpp"
#include "pim/kdtree/tree.hpp"

namespace pkd::pim {
namespace {

// One nearest-neighbour query between rounds.
class Nearest {
 public:
  Nearest(double limit, Task home) : bound(limit), frontier_{{-1, home}} {}

  // Adds the `budget` nearest nodes that could still matter.
  void take_tasks(size_t budget, Tasks& tasks, uint64_t& work) {
    std::erase_if(frontier_, [&](const Lead& lead) { return lead.distance > bound; });
    sort_and_charge(frontier_, work,
                    [](const Lead& lead) { return std::pair(-lead.distance, lead.task.node); });
    for (; budget > 0 && !frontier_.empty(); --budget, frontier_.pop_back())
      tasks.push_back(frontier_.back().task);
  }

  void hear(size_t query, Reader& reply, const Minkowski& metric, size_t k, uint64_t& work) {
    const auto head = reply.get<ReplyHead>();
    work += head.nodes;
    for (size_t i = 0; i < head.nodes; ++i) {
      const Word node = reply.get();
      frontier_.push_back(node & kClimb ? Lead{-1, {query, node & ~kClimb, reply.get()}}
                                        : Lead{reply.get<double>(), {query, node}});
    }
    for (size_t i = 0; i < head.hits; ++i) {
      const Id id = reply.get<Id>();
      const auto reduced = reply.get<double>();
      best.push_back({metric.root(reduced), id, reduced});
    }
    merge_and_charge(best, head.hits, work);
    if (best.size() < k) return;
    best.resize(k);
    bound = simd::min(metric.tied(best.back().reduced), bound);
  }

  double bound;
  CheckedVector<Neighbor> best;  // in order

 private:
  struct Lead {
    double distance;  // -1 for a step up, which is always taken
    Task task;
  };
  CheckedVector<Lead> frontier_;
};

}  // namespace

PushPull KdTree::start(Search search) {
  search.exact_counts = counts_are_exact();
  Message constants;
  constants.put_all(reinterpret_cast<const Word*>(&search), sizeof search / 8);
  return {memory_, shape_, size(), search_module, constants, search.k};
}

Buffer<double> KdTree::checked_queries(Rows<double> queries) const {
  require_finite(queries, "'x'", memory_.workers);
  Buffer<double> wrapped(queries.size * dims());
  const std::span<const double> period = shape().period();
  for (size_t i = 0; i < wrapped.size(); ++i) {
    wrapped[i] = period.empty() ? queries.data[i] : wrap_into(queries.data[i], period[i % dims()]);
  }
  return wrapped;
}

bool KdTree::needs_rescaling(Norm norm, Rows<double> queries) const {
  Magnitudes all = magnitudes_of(queries, memory_.workers);
  if (shape().periodic) all.least = 0;  // wrapping can make any coordinate zero
  return norm.guarded(dims(), all, [&] { return magnitudes_.finest; }).rescales;
}

void KdTree::require_no_overflow(const Minkowski& metric, double bound, const double* query) const {
  if (size() > 0)
    pkd::require_no_overflow(metric, bound, {query, query}, {extent_.data(), &extent_[dims()]});
}

Buffer<Id> KdTree::leaf_search(Rows<double> queries) {
  const Buffer<double> wrapped = checked_queries(queries);
  queries.data = wrapped.data();
  Buffer<Id> handles(queries.size);
  std::ranges::copy(pim::leaf_search(memory_, shape_, anchor_, queries), handles.data());
  return handles;
}

// Each query starts at its own leaf and backtracks (section 4.3). The nodes that it may open double
// each round, so that a poor first bound costs rounds and not a flood of messages.
std::vector<Hit> KdTree::search_nearest(Rows<double> queries, size_t k,
                                        const SearchOptions& options,
                                        FunctionRef<double(const Minkowski&, size_t)> limit,
                                        std::span<const Id> ceilings) {
  const Buffer<double> wrapped = checked_queries(queries);
  const bool rescales = needs_rescaling(options.norm, queries);
  queries.data = wrapped.data();
  const Minkowski metric = metric_of(shape(), options.norm.p, rescales);
  k = std::clamp<size_t>(std::min(k, size()), 1, UINT32_MAX);
  CheckedVector<Nearest> states;
  for (const Handle home : pim::leaf_search(memory_, shape_, anchor_, queries)) {
    states.emplace_back(limit(metric, states.size()), Task{states.size(), home, home});
  }
  const Phase phase = memory_.phase("backtracking");
  PushPull search = start({Search::kNearest, Search::kDistances, false, rescales, uint32_t(k),
                           options.norm.p, std::min(metric.reduce(1 + options.eps), kLargest)});
  for (size_t budget = 1;; budget = std::min(2 * budget, SIZE_MAX / 2)) {
    Tasks tasks;
    for (Nearest& state : states) state.take_tasks(budget, tasks, memory_.cpu_work());
    if (tasks.empty()) break;
    search.step(
        tasks,
        [&](const Task& task, Message& inbox) {
          inbox.put((task.node & kHandleBits) | (task.from ? kClimb : 0));
          if (task.from && !is_leaf(task.node)) inbox.put(task.from);
          inbox.put_all(queries[task.query], dims());
          inbox.put(states[task.query].bound);
          if (shape().prioritized) inbox.put(ceilings[task.query]);
        },
        [&](const Task& task, Reader& reply) {
          states[task.query].hear(task.query, reply, metric, k, memory_.cpu_work());
        });
  }

  FoundHits hits;
  for (size_t row = 0; row < queries.size; ++row) {
    const CheckedVector<Neighbor> best = std::move(states[row].best);
    if (best.size() < k) require_no_overflow(metric, limit(metric, row), queries[row]);
    for (const Neighbor& found : best) hits.push_back({row, found.id, found.distance});
  }
  return take_hits(hits);
}

KnnResult KdTree::knn(Rows<double> queries, const KnnOptions& options,
                      std::span<const Id> ceilings) {
  KnnResult result(queries.size, options.columns());
  const auto limit = [&](const Minkowski& metric, size_t /*row*/) {
    return reduce_exclusive(metric, options.upper_bound);
  };
  const std::vector<Hit> hits = search_nearest(queries, options.k, options, limit, ceilings);
  for (size_t row = 0, at = 0, end = 0; row < queries.size; ++row) {
    const size_t begin = end;
    while (end < hits.size() && hits[end].query == row) ++end;
    for (size_t column = 0; column < options.columns(); ++column, ++at) {
      const size_t from = begin + options.rank_of(column);
      result.distances[at] = from < end ? hits[from].distance : kInfinity;
      result.ids[at] = from < end ? hits[from].id : issued();
    }
  }
  return result;
}

KnnResult KdTree::knn_self(const KnnOptions& options) {
  KnnResult result(size(), options.columns());
  const Points own = download();
  // One more for the point itself, and one that is padding if k exceeds the points.
  const size_t most = std::min(options.k, size());
  KnnOptions wider = options;
  wider.k = most + 2;
  wider.ranks = {};
  const KnnResult found = knn({own.rows.data(), size(), dims()}, wider);
  for (size_t row = 0, at = 0; row < size(); ++row) {
    const Id* ids = &found.ids[row * wider.k];
    const auto self = size_t(std::find(ids, ids + wider.k, own.ids[row]) - ids);
    for (size_t column = 0; column < options.columns(); ++column, ++at) {
      size_t from = std::min(options.rank_of(column), most);
      from += from >= self;
      result.distances[at] = found.distances[row * wider.k + from];
      result.ids[at] = ids[from];
    }
  }
  return result;
}

KdTree::Found KdTree::search_range(Search search, size_t queries,
                                   FunctionRef<void(size_t, Message&)> ask) {
  const Phase phase = memory_.phase("range search");
  Tasks tallies;
  Found found{Buffer<int64_t>(queries), {}};
  std::ranges::fill(found.counts, 0);
  Tasks tasks;
  for (size_t query = 0; query < queries; ++query) tasks.push_back({query, root_task()});
  for (PushPull rounds = start(search); !tasks.empty();) {
    rounds.step(
        std::exchange(tasks, {}),
        [&](const Task& task, Message& inbox) {
          inbox.put(task.node & kHandleBits);
          ask(task.query, inbox);
          if (shape().prioritized) inbox.put(INT64_MAX);
        },
        [&](const Task& task, Reader& reply) {
          const auto head = reply.get<ReplyHead>();
          for (const Word node : reply.get_all(head.nodes))
            (node & kTally ? tallies : tasks).push_back({task.query, node});
          found.counts[task.query] += int64_t(head.hits);
          for (size_t i = 0; i < head.hits && search.output != Search::kCount; ++i) {
            found.hits.push_back({task.query, reply.get<Id>(),
                                  search.output == Search::kDistances ? reply.get<double>() : 0});
          }
        });
  }
  Message links;
  for (const Task& tally : tallies) links.push_back(tally.node ^ kTally);
  const std::vector<uint64_t> counts = exact_counts(memory_, links);
  for (size_t i = 0; i < counts.size(); ++i) found.counts[tallies[i].query] += int64_t(counts[i]);
  return found;
}

KdTree::Found KdTree::search_balls(Rows<double> queries, const RadiusOptions& options,
                                   Search::Output output) {
  const Buffer<double> wrapped = checked_queries(queries);
  const bool rescales = needs_rescaling(options.norm, queries);
  queries.data = wrapped.data();
  const Minkowski metric = metric_of(shape(), options.norm.p, rescales);
  std::vector<double> bounds;
  for (size_t row = 0; row < queries.size; ++row) {
    bounds.push_back(row > 0 && options.radii.size() == 1
                         ? bounds[0]
                         : reduce_radius(metric, options.radius(row)));
    require_no_overflow(metric, bounds[row], queries[row]);
  }
  Found found = search_range({Search::kBall, output, false, rescales, 0, options.norm.p, 1},
                             queries.size, [&](size_t row, Message& inbox) {
                               inbox.put_all(queries[row], dims());
                               inbox.put(bounds[row]);
                             });
  for (Hit& hit : found.hits) hit.distance = metric.root(hit.distance);
  return found;
}

KdTree::Found KdTree::search_boxes(Boxes boxes, std::span<const double> period,
                                   Search::Output output, size_t heavy_ids) {
  const std::vector<double> open(dims(), kInfinity);
  BoxWrapper wrap(period.empty() ? open : period);
  return search_range({Search::kBox, output, false, false, uint32_t(heavy_ids), 2, 1}, boxes.size,
                      [&](size_t row, Message& inbox) {
                        const WrappedBox box = wrap(boxes[row]);
                        inbox.put_all(box.lo, dims());
                        inbox.put_all(box.hi, dims());
                      });
}

Hits KdTree::query_radius(Rows<double> queries, const RadiusOptions& options) {
  if (options.most < size()) {
    const auto limit = [&](const Minkowski& metric, size_t row) {
      return reduce_radius(metric, options.radius(row));
    };
    return group_hits(search_nearest(queries, options.most, options, limit, {}), queries.size,
                      options.format, options.most);
  }
  const Phase phase = memory_.phase("range search");
  const bool ranked = options.order == HitOrder::kByDistance;
  Found found = search_balls(
      queries, options, ranked || options.format.distances ? Search::kDistances : Search::kIds);
  return group_and_charge(found.hits, queries.size, options.format, ranked ? options.most : 0,
                          memory_.cpu_work());
}

Buffer<int64_t> KdTree::count_radius(Rows<double> queries, const RadiusOptions& options) {
  return search_balls(queries, options, Search::kCount).counts;
}

Hits KdTree::query_box(Boxes boxes) { return list_boxes(boxes, shape().period()); }

Hits KdTree::list_boxes(Boxes boxes, std::span<const double> period, size_t heavy_ids) {
  const Phase phase = memory_.phase("range search");
  Found found = search_boxes(boxes, period, Search::kIds, heavy_ids);
  return group_and_charge(found.hits, boxes.size, {}, 0, memory_.cpu_work());
}

Buffer<int64_t> KdTree::count_box(Boxes boxes) {
  return search_boxes(boxes, shape().period(), Search::kCount).counts;
}

}  // namespace pkd::pim
