#include "search/pairs/find_pairs.hpp"

#include "search/pairs/count_pairs.hpp"
#include "search/pairs/dual_walk.hpp"
#include "search/query_order.hpp"
#include "search/range/within.hpp"
#include "search/traversal.hpp"

namespace pkd {
namespace {

template <class Metric>
class PairFinder {
 public:
  PairFinder(const Storage& first, const Storage& second, const Metric& metric,
             const PairOptions& options, const LiveRows& rows, HitSink& sink, size_t thread)
      : options_(options),
        rows_(rows),
        sink_(sink),
        thread_(thread),
        bound_(reduce_radius(metric, options.radius)),
        traversal_(second, metric, {}),
        points_(first),
        walk_(first, second) {}

  void run(const Node& top, bool stop_at_budget) {
    stop_at_budget_ = stop_at_budget;
    walk_.run(top, *this);
  }

  [[nodiscard]] bool keep(const Node& a, const Node& b) const {
    if (stopped()) return false;
    const Metric& metric = traversal_.metric();
    return min_distance(metric, box_of(a, metric.dims()), box_of(b, metric.dims())) <= bound_;
  }

  void leaf(const Node& a, std::span<const Node*> others) {
    const Metric metric = traversal_.metric();
    points_.for_each(a, others, metric, bound_,
                     [&](const double* point, Id id, std::span<const Node*> near) {
                       if (stopped()) return;
                       const size_t row = rows_(id);
                       sink_.prefetch(row);
                       within_.start(bound_, options_.ordered ? id : -1);
                       for (const Node* b : near) traversal_.scan(*b, point, within_);
                       HitList& found = within_.found;
                       if (sink_.counting()) return sink_.set_count(row, found.size);
                       if (options_.format.distances)
                         metric.roots(found.distances.data(), found.size);
                       found.sort_by_id(options_.format.distances);
                       sink_.add(row, found, thread_);
                     });
  }

 private:
  [[nodiscard]] bool stopped() const { return stop_at_budget_ && sink_.counting(); }

  const PairOptions& options_;
  const LiveRows& rows_;
  HitSink& sink_;
  size_t thread_;
  double bound_;
  Traversal<Metric> traversal_;
  LeafPoints points_;
  DualWalk walk_;
  Within within_;
  bool stop_at_budget_ = false;
};

// Counting takes whole subtrees at once, so it refuses an impossible result long before a search
// could list it.
void require_room(const Tree& first, const Tree& second, const PairOptions& options,
                  Workers workers) {
  const auto pairs =
      double(count_pairs(first, second, {&options.radius, 1}, options.p, workers)[0]);
  require_memory((options.ordered ? (pairs - double(first.size())) / 2 : pairs) *
                 double(options.format.bytes_per_hit()));
}

}  // namespace

Pairs find_pairs(const Tree& first, const Tree& second, PairOptions options, Workers workers) {
  Buffer<Id> firsts = first.ids(workers);
  if (options.records) options.format.labels = firsts.data();
  const LiveRows rows(first, workers);
  const std::vector<Storage::Part> tasks = dual_tasks(first.storage());
  const size_t threads = workers.threads(tasks.size(), 1);
  const auto search = [&](HitSink& sink) {
    with_dual_metric(first, second, options.p, options.radius,
                     [&]<class Metric>(const Metric& metric) {
                       PerThread<PairFinder<Metric>> finders(threads);
                       const auto run_tasks = [&](bool stop_at_budget) {
                         parallel_for(tasks.size(), threads, [&](size_t task, size_t thread) {
                           finders
                               .get(thread, first.storage(), second.storage(), metric, options,
                                    rows, sink, thread)
                               .run(*tasks[task].node, stop_at_budget);
                         });
                       };
                       run_tasks(true);
                       if (!sink.counting()) return;
                       require_room(first, second, options, workers);
                       run_tasks(false);
                     });
  };
  Hits partners = HitSink::collect(first.size(), threads, options.format, search);
  return {std::move(firsts), std::move(partners), first.issued()};
}

std::pair<Buffer<int32_t>, Buffer<int32_t>> to_columns(const Pairs& pairs, Workers workers) {
  std::pair columns{Buffer<int32_t>(pairs.partners.ids.size()),
                    Buffer<int32_t>(pairs.partners.ids.size())};
  const Hits& hits = pairs.partners;
  parallel_blocks(pairs.firsts.size(), kSweepGrain, workers.threads(hits.ids.size(), kStreamGrain),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t row = begin; row < end; ++row) {
                      for (auto at = size_t(hits.offsets[row]),
                                stop = size_t(hits.offsets[row + 1]);
                           at < stop; ++at) {
                        columns.first[at] = int32_t(pairs.firsts[row]);
                        columns.second[at] = int32_t(hits.ids[at]);
                      }
                    }
                  });
  return columns;
}

}  // namespace pkd
