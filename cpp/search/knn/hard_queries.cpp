#include "search/knn/hard_queries.hpp"

#include <deque>

#include "search/knn/cooperative.hpp"
#include "search/traversal.hpp"

namespace pkd {
namespace {

// Coordinates that one query must examine to repay waking other threads.
constexpr double kWorthSharing = 200'000;
// With fewer queries than this for each thread, they divide the points instead, so as not to read
// all of them each.
constexpr size_t kQueriesPerScan = 64;

using Nearest = NearestMany<Minkowski>;  // its roots and ties serve for p = 2 as well

// Joins what several threads found for one query.
Neighbors merge(HitList& merged, size_t k, size_t parts, FunctionRef<Neighbors(size_t)> found_by) {
  merged.size = 0;
  for (size_t part = 0; part < parts; ++part) {
    const Neighbors found = found_by(part);
    merged.make_room(found.count);
    std::copy_n(found.distances, found.count, &merged.distances[merged.size]);
    std::copy_n(found.ids, found.count, &merged.ids[merged.size]);
    merged.size += found.count;
  }
  merged.sort_by_distance(k);
  return {merged.distances.data(), merged.ids.data(), merged.size};
}

// One thread's scan of a chunk of queries.
struct Scanner {
  Scanner(const Tree& tree, const KnnOptions& options)
      : scan(tree.storage(), tree.settings().period, options) {}

  void start(size_t queries, const Minkowski& metric, size_t k, double limit) {
    while (nearest.size() < queries) nearest.emplace_back(metric, k);
    collectors.clear();
    for (size_t i = 0; i < queries; ++i) {
      nearest[i].start(limit);
      collectors.push_back(AnyCollector::of(nearest[i]));
    }
  }

  Scan scan;
  std::deque<Nearest> nearest;
  std::vector<AnyCollector> collectors;
};

}  // namespace

double HardQueries::share_if_few(size_t queries, double scan_cost) {
  const double worth_sharing = kWorthSharing / double(tree_.dims());
  if (scan_cost < 2 * worth_sharing) return scan_cost;
  const size_t team = workers_.threads(size_t(scan_cost / worth_sharing), 1);
  if (team == 1 || queries >= kQueriesToBalance * team) return scan_cost;
  share_up_to_ = scan_cost;
  return worth_sharing;
}

void HardQueries::defer(const double* query, Id tag, size_t thread) {
  Deferred& mine = deferred_.get(thread, tree_.dims());
  mine.add(query, tag);
  if (!mine.full()) return;
  scan(mine, 1);
  mine.clear();
}

void HardQueries::finish() {
  Deferred all(tree_.dims());
  for (size_t thread = 0; thread < threads_; ++thread) {
    if (Deferred* part = deferred_.find(thread)) all.take_from(*part);
  }
  const Rows<double> rows = all.rows();
  size_t done = 0;
  for (bool cheap = share_up_to_ > 0; cheap && done < rows.size; ++done)
    cheap = double(cooperate(rows.slice(done, done + 1))) < share_up_to_;
  if (done == rows.size) return;
  all.drop_first(done);
  const double coordinates = double(tree_.size()) * double(tree_.dims()) * double(rows.size - done);
  scan(all,
       workers_.threads(size_t(std::min(coordinates / kWorthSharing, double(tree_.size()))), 1));
}

void HardQueries::scan(const Deferred& queries, size_t threads) {
  const Storage& storage = tree_.storage();
  const Minkowski metric(tree_.dims(), options_.p, tree_.settings().period);
  const double limit = reduce_exclusive(metric, options_.upper_bound);
  PerThread<Scanner> scanners(threads);
  if (threads == 1 || queries.rows().size >= kQueriesPerScan * threads) {
    return queries.deal(threads, kChunkSize, [&](Chunk chunk, size_t thread) {
      Scanner& mine = scanners.get(thread, tree_, options_);
      mine.start(chunk.size, metric, writer_.k, limit);
      mine.scan.run(storage.root(), chunk, mine.collectors);
      for (size_t i = 0; i < chunk.size; ++i)
        writer_.write_checked(metric, limit, chunk[i], chunk.id(i), mine.nearest[i].finish());
    });
  }
  const std::vector<Storage::Part> parts =
      storage.parts(storage.root(), storage.size() / (kQueriesToBalance * threads));
  HitList merged;
  queries.deal(1, kChunkSize, [&](Chunk chunk, size_t /*thread*/) {
    for (size_t thread = 0; thread < threads; ++thread)
      scanners.get(thread, tree_, options_).start(chunk.size, metric, writer_.k, limit);
    parallel_for(parts.size(), threads, [&](size_t task, size_t thread) {
      Scanner& mine = *scanners.find(thread);
      mine.scan.run(*parts[task].node, chunk, mine.collectors);
    });
    for (size_t i = 0; i < chunk.size; ++i) {
      const auto found_by = [&](size_t thread) {
        return scanners.find(thread)->nearest[i].finish();
      };
      writer_.write_checked(metric, limit, chunk[i], chunk.id(i),
                            merge(merged, writer_.k, threads, found_by));
    }
  });
}

size_t HardQueries::cooperate(Chunk chunk) {
  const Storage& storage = tree_.storage();
  const size_t threads = workers_.threads(tree_.size(), Block::kCapacity);
  const Minkowski any_norm(tree_.dims(), options_.p, tree_.settings().period);
  const double limit = reduce_exclusive(any_norm, options_.upper_bound);
  std::atomic<size_t> measured{0};
  const auto run = [&]<class Metric>(const Metric& metric) {
    PerThread<Nearest> nearest(threads);
    HitList merged;
    for (size_t i = 0; i < chunk.size; ++i) {
      NodeQueues queues(storage.root());
      SharedBound bound(any_norm, writer_.k);
      parallel_for(threads, threads, [&](size_t member, size_t /*thread*/) {
        Nearest& own = nearest.get(member, any_norm, writer_.k);
        own.start(limit);
        Traversal<Metric> traversal(storage, metric, options_);
        pkd::cooperate(storage, queues, chunk[i], traversal, Cooperating<Nearest>{own, bound},
                       member);
        measured += traversal.measured();
      });
      const auto found_by = [&](size_t member) { return nearest.find(member)->finish(); };
      writer_.write_checked(any_norm, limit, chunk[i], chunk.id(i),
                            merge(merged, writer_.k, threads, found_by));
    }
  };
  options_.p == 2 && tree_.settings().period.empty() ? run(Euclidean<0>(tree_.dims()))
                                                     : run(any_norm);
  return measured;
}

}  // namespace pkd
