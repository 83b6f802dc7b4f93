// What the tests and the benchmarks read and set: counts of work, overrides of the engine's
// choices, and traces of its loops. No answer depends on any of it, and none of it is public.
// python/testing.cpp has the bindings.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "base/function_ref.hpp"

namespace pkd {

// What the searches have done, so that tests can assert on work and not on a clock.
struct Work {
  // The counts of searches start once a test has read them. Until then a search writes no word
  // that other threads share, which would slow small ones that run side by side.
  std::atomic<bool> watched{false};

  std::atomic<size_t> measured{0};           // points, each measured in float64 from one query
  std::atomic<size_t> filtered{0};           // the same in float32, from a query or a packet
  std::atomic<size_t> in_balls{0};           // in float64, by packets that search within a radius
  std::atomic<size_t> packed{0};             // queries that were answered in packets
  std::atomic<size_t> interleaved{0};        // by walks that took turns
  std::atomic<size_t> walked{0};             // by a walk of their own
  std::atomic<size_t> scanned{0};            // by a scan
  std::atomic<size_t> cooperated{0};         // by a cooperative search
  std::atomic<size_t> mask_trees{0};         // trees built of the points that a mask leaves visible
  std::atomic<size_t> neighbor_searches{0};  // neighbour lists that reused no candidates
  std::atomic<size_t> teams{0};              // loops that were offered to the team
  std::atomic<size_t> threads_started{0};
  std::atomic<size_t> collisions{0};  // slots passed over in the tables of simulated PIM modules
};

inline Work work_done;

inline void count_work(std::atomic<size_t>& total, size_t more) {
  if (work_done.watched.load(std::memory_order_relaxed))
    total.fetch_add(more, std::memory_order_relaxed);
}

// One thread's part of a count, which is added when the thread is done.
class Tally {
 public:
  explicit Tally(std::atomic<size_t>& total) : total_(total) {}
  Tally(const Tally&) = delete;
  ~Tally() {
    if (count) count_work(total_, count);
  }

  size_t count = 0;

 private:
  std::atomic<size_t>& total_;
};

struct Overrides {
  // These replace the choices in search/planner.hpp. A path that cannot serve a call is not taken.
  std::optional<bool> order;
  std::optional<bool> packets;
  std::optional<bool> far_outside;
  std::optional<double> interleave_up_to;
  std::optional<double> walk_budget;
  std::optional<double> cooperative_budget;
  std::optional<double> mask_budget;
  std::optional<bool> matrix_filter;
  std::optional<bool> divide_points;
  std::optional<bool> second_leads;
  std::optional<bool> dual_walk;
  std::optional<bool> all_pairs;
  std::optional<size_t> sparse_pairs;
  std::optional<bool> frontier;

  // These replace the constants that the papers' experiments vary.
  std::optional<size_t> sieve_levels;
  std::optional<size_t> samples_per_bucket;  // 0 takes exact medians
  std::optional<size_t> node_queues;
  std::optional<size_t> scan_size;
};

inline Overrides overrides;

// Records the shape of a call's parallelism without the cores to run it on.
//
// While a trace is active, this thread runs every task itself, and notes when each loop and each
// task begins and ends. bench/replay.py plays that back on any number of simulated workers.
class Trace {
 public:
  // A task lasts until the next one of its loop begins, or the loop ends.
  enum class Kind : uint8_t { kLoop, kTask, kEnd, kPoints };
  struct Event {
    Kind kind;
    size_t count;  // a loop's threads, or the points of note_points()
    std::chrono::steady_clock::time_point time;
  };

  // Says that the running task handles this many points, so that tests can assert on a span in
  // points.
  static void note_points(size_t count) {
    if (active) active->note(Kind::kPoints, count);
  }

  // Each thread number gets a run of tasks, so that it sets up its scratch as a real thread would.
  void run_loop(size_t tasks, size_t threads, FunctionRef<void(size_t, size_t)> body) {
    note(Kind::kLoop, threads);
    try {
      for (size_t task = 0; task < tasks; ++task) {
        note(Kind::kTask, 0);
        body(task, task * std::min(threads, tasks) / tasks);
      }
    } catch (...) {
      note(Kind::kEnd, 0);
      throw;
    }
    note(Kind::kEnd, 0);
  }

  void note(Kind kind, size_t count) {
    events.push_back({kind, count, std::chrono::steady_clock::now()});
  }

  static inline thread_local Trace* active = nullptr;

  std::vector<Event> events;
};

}  // namespace pkd
