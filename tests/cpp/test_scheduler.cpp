#include <thread>

#include "base/instrumentation.hpp"
#include "base/parallel_algorithms.hpp"
#include "base/random.hpp"
#include "base/shared_mutex.hpp"
#include "base/team.hpp"
#include "base/threads.hpp"
#include "check.hpp"

namespace pkd {
namespace {

TEST(each_task_runs_once_and_no_two_share_a_thread_number) {
  for (const size_t threads : {1U, 2U, 7U, 64U}) {
    std::vector<int> runs(5000);
    std::vector<std::atomic<bool>> busy(threads);
    parallel_for(runs.size(), threads, [&](size_t task, size_t thread) {
      CHECK(!busy.at(thread).exchange(true));
      ++runs[task];
      busy[thread] = false;
    });
    CHECK(std::ranges::count(runs, 1) == 5000);
  }
}

// Counts the threads that are in a task at once.
struct Census {
  void visit() {
    const size_t now = ++inside;
    for (size_t seen = most; seen < now && !most.compare_exchange_weak(seen, now);) {
    }
    std::this_thread::yield();
    --inside;
  }

  std::atomic<size_t> inside{0};
  std::atomic<size_t> most{0};
};

// A tree of loops of random widths. Returns its number of leaves, summed through each thread's
// scratch.
size_t nested_loops(uint64_t seed, size_t depth, size_t threads, FunctionRef<void(uint64_t)> leaf) {
  if (depth == 0) {
    leaf(seed);
    return 1;
  }
  std::vector<size_t> sums(threads);
  parallel_for(1 + mix(seed) % 7, threads, [&](size_t task, size_t thread) {
    const size_t before = sums[thread];  // it is in use across the nested loop
    sums[thread] = before + nested_loops(mix(seed + 1) + task, depth - 1, threads, leaf);
  });
  return std::accumulate(sums.begin(), sums.end(), size_t{0});
}

TEST(many_callers_nest_loops_each_within_its_own_limit) {
  std::atomic<size_t> wrong{0};
  std::vector<std::thread> callers;
  for (const size_t threads : {2U, 3U, 5U, 16U, 64U, 64U}) {
    callers.emplace_back([&, threads] {
      for (uint64_t seed = 0; seed < 12; ++seed) {
        Census census;
        const size_t leaves =
            nested_loops(seed, 4, threads, [&](uint64_t /*seed*/) { census.visit(); });
        wrong +=
            leaves != nested_loops(seed, 4, 1, [](uint64_t /*seed*/) {}) || census.most > threads;
      }
    });
  }
  for (std::thread& caller : callers) caller.join();
  CHECK(wrong == 0);
}

TEST(an_exception_at_any_depth_reaches_the_caller) {
  for (uint64_t seed = 0; seed < 200; ++seed) {
    std::atomic<bool> thrown{false};
    bool caught = false;
    try {
      nested_loops(seed, 4, 64, [&](uint64_t leaf) {
        if (mix(leaf) % 50 != 0) return Interrupt::check();
        thrown = true;
        throw std::range_error("a task has failed");
      });
    } catch (const std::range_error&) {
      caught = true;
    }
    CHECK(caught == thrown);
  }
}

TEST(the_callers_interrupt_stops_tasks_that_would_never_end) {
  struct StopSoon final : Interrupt {
    void poll() override {
      if (++polls == 5) throw std::range_error("interrupted");
    }
    size_t polls = 0;
  };
  bool caught = false;
  try {
    StopSoon stop;
    nested_loops(3, 3, 64, [](uint64_t /*seed*/) {
      for (;; std::this_thread::yield()) Interrupt::check();
    });
  } catch (const std::range_error&) {
    caught = true;
  }
  CHECK(caught);
}

// Each task waits for all the others, so this ends only if a nested loop really gets its threads.
TEST(idle_members_join_a_nested_loop) {
  // Besides the eight that wait in tasks, each of the three loops' owners may be left without one.
  constexpr size_t kThreads = 11;
  for (size_t repeat = 0; repeat < 20; ++repeat) {
    std::atomic<size_t> arrived{0};
    parallel_for(2, kThreads, [&](size_t outer, size_t /*thread*/) {
      parallel_for(outer ? 6 : 2, kThreads, [&](size_t /*task*/, size_t /*thread*/) {
        for (++arrived; arrived < 8;) std::this_thread::yield();
      });
    });
    CHECK(arrived == 8);
  }
}

TEST(the_team_starts_threads_only_after_it_has_ended) {
  const auto threads_started_by_a_loop = [] {
    const size_t before = work_done.threads_started;
    parallel_for(100, 9, [](size_t /*task*/, size_t /*thread*/) {});
    return work_done.threads_started - before;
  };
  for (size_t repeat = 0; repeat < 3; ++repeat) {
    end_idle_team();
    CHECK(threads_started_by_a_loop() == 8);
    CHECK(threads_started_by_a_loop() == 0);
  }
}

// Plans for this many CPUs, with a new team.
struct PretendedCpus {
  explicit PretendedCpus(size_t count) {
    end_idle_team();
    pretend_cpus(count);
  }
  ~PretendedCpus() {
    pretend_cpus(0);
    end_idle_team();
  }
};

// Each task waits for all the others, so these two end only if every call gets its threads.
TEST(calls_at_the_same_time_each_get_their_threads) {
  const PretendedCpus cpus(64);
  std::atomic<size_t> arrived{0};
  std::vector<std::thread> callers;
  for (size_t caller = 0; caller < 8; ++caller) {
    callers.emplace_back([&] {
      parallel_for(8, 8, [&](size_t /*task*/, size_t /*thread*/) {
        for (++arrived; arrived < 64;) std::this_thread::yield();
      });
    });
  }
  for (std::thread& caller : callers) caller.join();
  CHECK(arrived == 64);
}

TEST(a_short_call_takes_its_share_from_a_long_one_and_gives_it_back) {
  constexpr size_t kCpus = 16;
  const PretendedCpus cpus(kCpus);
  struct Done : std::exception {};
  std::vector<std::atomic<size_t>> tasks_of(kCpus);
  std::vector<std::atomic<bool>> busy(kCpus);
  std::atomic<bool> done{false};
  std::atomic<bool> shared_a_number{false};
  std::thread long_call([&] {
    try {
      parallel_for(SIZE_MAX / 2, kCpus, [&](size_t /*task*/, size_t thread) {
        if (done) throw Done{};
        if (busy.at(thread).exchange(true)) shared_a_number = true;
        std::this_thread::yield();
        busy[thread] = false;
        ++tasks_of[thread];
      });
    } catch (const Done&) {
      return;
    }
  });
  const size_t started = work_done.threads_started;
  for (size_t repeat = 0; repeat < 5; ++repeat) {
    for (std::atomic<size_t>& count : tasks_of) {
      for (const size_t before = count; count == before;) std::this_thread::yield();
    }
    std::atomic<size_t> arrived{0};
    parallel_for(kCpus / 2, kCpus, [&](size_t /*task*/, size_t /*thread*/) {
      for (++arrived; arrived < kCpus / 2;) std::this_thread::yield();
    });
  }
  done = true;
  long_call.join();
  CHECK(!shared_a_number);
  CHECK(work_done.threads_started - started < kCpus);
}

TEST(a_task_gets_the_default_threads_of_its_caller) {
  const PretendedCpus cpus(5);
  std::atomic<size_t> wrong{0};
  const size_t expected = Workers{}.threads(SIZE_MAX, 1);
  parallel_for(100, 4, [&](size_t /*task*/, size_t /*thread*/) {
    pretend_cpus(9);
    wrong += Workers{}.threads(SIZE_MAX, 1) != expected;
  });
  CHECK(wrong == 0);
}

TEST(an_interrupted_wait_for_a_lock_leaves_the_queue) {
  struct Stop final : Interrupt {
    void poll() override { throw std::range_error("interrupted"); }
  };
  FairSharedMutex mutex;
  mutex.lock_shared();
  bool caught = false;
  try {
    const Stop stop;
    mutex.lock();
  } catch (const std::range_error&) {
    caught = true;
  }
  CHECK(caught);
  CHECK(mutex.try_lock_shared());
}

TEST(readers_in_slots_never_meet_a_writer) {
  FairSharedMutex mutex;
  size_t first = 0;
  size_t second = 0;
  std::atomic<size_t> torn{0};
  const auto read = [&] { torn += first != second; };
  const auto take_turns = [&] {
    for (size_t round = 0; round < 2000; ++round) {
      if (const FairSharedMutex::SlotLock lock(mutex); lock) read();
      if (round % 10 != 0) continue;
      if (!mutex.try_lock()) mutex.lock();
      ++first;
      std::this_thread::yield();
      ++second;
      mutex.unlock();
    }
  };
  std::vector<std::thread> threads;
  while (threads.size() < 8) threads.emplace_back(take_turns);
  for (std::thread& thread : threads) thread.join();
  CHECK(torn == 0 && second == 8 * size_t{200});
}

TEST(prefix_sums_and_filters_equal_plain_loops) {
  for (const size_t n : {size_t{0}, size_t{1}, kStreamGrain, 5 * kStreamGrain + 1}) {
    std::vector<size_t> sums(n, 3);
    parallel_partial_sum(sums.data(), n, 4);
    for (size_t i = 0; i < n; ++i) CHECK(sums[i] == 3 * (i + 1));
    const Buffer<size_t> thirds =
        parallel_filter(n, 4, [](size_t i) { return i % 3 == 0; }, [](size_t i) { return i; });
    CHECK(thirds.size() == ceil_div(n, 3));
    for (size_t i = 0; i < thirds.size(); ++i) CHECK(thirds[i] == 3 * i);
  }
}

}  // namespace
}  // namespace pkd
