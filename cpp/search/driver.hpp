// The batch driver. It runs the searches that start from points, one query at a time or several;
// docs/architecture.md lists the few that have loops of their own. A batch takes four steps, and
// each passes on the queries that it declines:
//
//   1. queries that lie far apart take turns in their walks;
//   2. packets of neighbouring queries walk the tree together;
//   3. a query walks alone, within its budget;
//   4. the rest are scanned. This needs a collector that has merge(); without one, a walk has no
//      budget.
//
// The plan says which steps run. A job says what is collected, with these members:
//
//   metric                                 The metric, of type Job::Metric.
//   collector()                            Makes a Job::Collector; see traversal.hpp.
//   kDropsCostly                           Optional. Drops what step 3 declines, unscanned.
//   prefetch(tag)                          Asks for the memory of a query's result.
//   bound(query, tag)                      The reduced distance within which a query looks.
//   start(collector, bound, tag)           Readies a collector for a query.
//   finish(collector, query, tag, thread)  Delivers what the collector holds.
//   kInterleaves                           Optional. Whether step 1 is compiled for this job.
//   packets(search, thread)                Optional. Makes the PacketSearch of step 2.
//   cooperate(search, queries)             Optional. Before step 4, answers some leading queries
//                                          with all threads on each, and returns how many.
#pragma once

#include <deque>

#include "search/interleaved_walks.hpp"
#include "search/packet.hpp"
#include "search/planner.hpp"
#include "search/scan.hpp"
#include "search/traversal.hpp"

namespace pkd {

struct PlannedSearch : Request {
  Plan plan;
  Mask mask;

  [[nodiscard]] const Storage& storage() const { return tree->storage(); }
};

// For a request without a mask, whose norm is already guarded against underflow.
inline PlannedSearch planned(const Request& request) { return {request, make_plan(request), {}}; }

// Guards the norm, plans the request and calls search(). If a mask spends its budget, search() is
// abandoned by an exception, and called again for a tree of the visible points.
void plan_and_search(const Request& request, FunctionRef<void(const PlannedSearch&)> search);

// Calls f with the fastest metric that the plan allows. Only the general ones can be scanned.
template <class F>
void with_metric(const PlannedSearch& search, const F& f) {
  const size_t dims = search.tree->dims();
  if (search.options.sphere > 0) return f(Sphere(search.options.sphere));
  if (search.plan.may_scan() && search.options.norm.is_euclidean() && search.period.empty())
    return f(Euclidean<0>(dims));
  with_metric(dims, search.options.norm, search.period, f);
}

// Step 4 for one chunk of queries. Threads that divide the points each have collectors of their
// own, which are merged at the end.
template <class Job>
class ChunkScan {
 public:
  ChunkScan(const PlannedSearch& search, const Job& job, const ScanPlan& plan)
      : search_(search), job_(job), plan_(plan), scanners_(plan.threads_per_query) {}

  void answer(Chunk chunk, size_t thread) {
    constexpr size_t kPartsPerThread = 4;  // to balance
    const Storage& storage = search_.storage();
    const size_t threads = plan_.threads_per_query;
    const std::vector<Storage::Part> parts = storage.parts(
        storage.root(), threads == 1 ? SIZE_MAX : storage.size() / (kPartsPerThread * threads));
    std::vector<uint8_t> started(threads);
    const auto scanner_of = [&](size_t member) -> Scanner& {
      Scanner& scanner = scanners_.get(member, search_, job_, plan_);
      if (!std::exchange(started[member], 1)) scanner.start(job_, chunk);
      return scanner;
    };
    parallel_for(parts.size(), threads, [&](size_t part, size_t member) {
      Scanner& scanner = scanner_of(member);
      scanner.scan.run(*parts[part].node, chunk, scanner.borrowed);
    });
    Scanner& all = scanner_of(0);
    for (size_t i = 0; i < chunk.size; ++i) {
      for (size_t member = 1; member < threads; ++member) {
        if (started[member]) all.held[i].collector.merge(scanner_of(member).held[i].collector);
      }
      job_.finish(all.held[i].collector, chunk[i], chunk.id(i), thread);
    }
    count_work(work_done.scanned, chunk.size);
  }

 private:
  // One thread's part of the scan.
  struct Scanner {
    Scanner(const PlannedSearch& search, const Job& job, const ScanPlan& plan)
        : scan(search.storage(), job.metric, search.options.norm, search.mask, plan.matrix_filter) {
    }

    void start(const Job& job, Chunk chunk) {
      while (held.size() < chunk.size) held.emplace_back(job);
      borrowed.clear();
      for (size_t i = 0; i < chunk.size; ++i) {
        job.start(held[i].collector, job.bound(chunk[i], chunk.id(i)), chunk.id(i));
        borrowed.push_back(AnyCollector::of(held[i].collector));
      }
    }

    Scan<typename Job::Metric> scan;
    std::deque<CollectorOf<Job>> held;
    std::vector<AnyCollector> borrowed;
  };

  const PlannedSearch& search_;
  const Job& job_;
  const ScanPlan& plan_;
  PerThread<Scanner> scanners_;
};

// Step 4. With one thread, results are delivered as `first_thread`.
template <class Job>
void scan_queries(const PlannedSearch& search, const Job& job, Rows<double> queries, size_t threads,
                  size_t first_thread = 0) {
  if (queries.size == 0) return;
  const ScanPlan plan = plan_scan(search, queries.size, threads);
  PerThread<ChunkScan<Job>> scans(plan.threads);
  parallel_blocks(queries.size, plan.chunk, plan.threads,
                  [&](size_t begin, size_t end, size_t thread) {
                    scans.get(thread, search, job, plan)
                        .answer(queries.slice(begin, end), first_thread + thread);
                  });
}

// One thread's part in steps 1 to 3.
template <class Job>
class ChunkSearch {
 public:
  using Metric = typename Job::Metric;
  static constexpr bool kMayScan =
      Metric::kDims == 0 && requires(typename Job::Collector& one) { one.merge(one); };
  static constexpr bool kMayDecline =
      kMayScan || (Metric::kDims == 0 && requires { requires Job::kDropsCostly; });
  static constexpr bool kMayInterleave = requires { requires Job::kInterleaves; };

  ChunkSearch(const PlannedSearch& search, const Job& job, size_t thread)
      : declined(search.tree->dims()),
        search_(search),
        job_(job),
        thread_(thread),
        traversal_(search.storage(), job.metric, search.options.eps, search.mask),
        collector_(job.collector()),
        credit_(search.plan.walk_budget) {}

  void answer(Chunk chunk) {
    const bool far = are_far_outside(search_, chunk);
    traversal_.set_far_outside(far);
    if constexpr (kMayInterleave) {
      if (search_.plan.interleave_up_to > 0 && !far) chunk = answer_in_turns(chunk);
      if (chunk.size == 0) return;
    }
    if constexpr (requires { job_.packets(search_, thread_); }) {
      if (search_.plan.packets && !far) return answer_in_packets(chunk);
    }
    answer_alone(chunk);
    if constexpr (kMayScan) {
      if (!declined.full()) return;
      scan_queries(search_, job_, declined.rows(), 1, thread_);
      declined.clear();
    }
  }

  QueryList declined;  // by step 3

 private:
  using Walks = std::conditional_t<kMayInterleave, InterleavedWalks<Job>, std::monostate>;
  static constexpr size_t kRowsAhead = 4;  // queries: longer than a miss takes

  // Returns the queries from the first that the walks decline.
  Chunk answer_in_turns(Chunk chunk) {
    if (!walks_)
      walks_ = std::make_unique<Walks>(search_.storage(), job_, search_.mask,
                                       search_.plan.interleave_up_to, thread_);
    size_t done = 0;
    for (size_t left = ceil_div(chunk.size, Walks::kWalks); left > 0; --left) {
      const size_t count = (chunk.size - done) / left;
      if (!walks_->answer(chunk.slice(done, done + count))) break;
      done += count;
    }
    interleaved_.count += done;
    return chunk.slice(done, chunk.size);
  }

  void answer_in_packets(Chunk chunk) {
    if (!packets_) packets_ = job_.packets(search_, thread_);
    for_each_packet(chunk, [&](const Packet& packet) {
      const unsigned lanes = packets_->answer(packet);
      packed_.count += packet.size - size_t(std::popcount(lanes));
      for_each_bit(lanes, [&](size_t lane) {
        answer_alone({packet.queries[lane], 1, chunk.dims, chunk.dims, packet.tags[lane]});
      });
    });
  }

  [[gnu::noinline]] void answer_alone(Chunk chunk) {
    for (size_t i = 0; i < chunk.size; ++i) {
      if (i + kRowsAhead < chunk.size) job_.prefetch(chunk.id(i + kRowsAhead));
      if (walk(chunk[i], chunk.id(i))) {
        job_.finish(collector_, chunk[i], chunk.id(i), thread_);
        ++walked_.count;
      } else if constexpr (kMayScan) {
        declined.add(chunk[i], chunk.id(i));
      }
    }
  }

  // Returns whether the walk was made, and finished within its budget.
  PKD_INLINE bool walk(const double* query, Id tag) {
    const bool budgeted = kMayDecline && search_.plan.may_scan();
    if (budgeted && !credit_.allows_walk()) return false;
    const auto dims = double(job_.metric.dims());
    const size_t before = traversal_.measured();
    if (budgeted) traversal_.allow(size_t(search_.plan.walk_budget / dims));
    job_.start(collector_, job_.bound(query, tag), tag);
    traversal_.search(query, collector_);
    if (!budgeted) return true;
    credit_.note_walk(double(traversal_.measured() - before) * dims, !traversal_.gave_up());
    return !traversal_.gave_up();
  }

  const PlannedSearch& search_;
  const Job& job_;
  size_t thread_;
  Traversal<Metric> traversal_;
  typename Job::Collector collector_;
  WalkCredit credit_;
  std::unique_ptr<PacketSearch> packets_;
  std::unique_ptr<Walks> walks_;
  Tally interleaved_{work_done.interleaved};
  Tally packed_{work_done.packed};
  Tally walked_{work_done.walked};
};

template <class Job>
void run_batch(const PlannedSearch& search, const Job& job) {
  const Plan& plan = search.plan;
  PerThread<ChunkSearch<Job>> threads(plan.threads);
  const size_t step = plan.queries_per_check ? plan.queries_per_check : kChunkSize;
  search.queries.for_each_chunk(
      *search.tree, plan.order, plan.threads, [&](Chunk chunk, size_t thread) {
        ChunkSearch<Job>& mine = threads.get(thread, search, job, thread);
        for (size_t begin = 0; begin < chunk.size; begin += step) {
          mine.answer(chunk.slice(begin, std::min(begin + step, chunk.size)));
          if (plan.queries_per_check) Interrupt::check();
        }
      });
  if constexpr (ChunkSearch<Job>::kMayScan) {
    if (!plan.may_scan()) return;
    QueryList all(search.tree->dims());
    for (size_t thread = 0; thread < plan.threads; ++thread) {
      if (ChunkSearch<Job>* part = threads.find(thread))
        all.take_from(part->declined, plan.threads);
    }
    const ProgressPhase phase("scanning");  // its few tasks far outlast those above
    Rows<double> rest = all.rows();
    if constexpr (requires { job.cooperate(search, rest); })
      rest = rest.slice(job.cooperate(search, rest), rest.size);
    scan_queries(search, job, rest, plan.threads);
  }
}

}  // namespace pkd
