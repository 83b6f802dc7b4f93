#include "base/parallel.hpp"

#include <atomic>
#include <exception>
#include <thread>

#include "base/limits.hpp"

#ifdef _OPENMP
#include <omp.h>
#ifdef __linux__
#include <pthread.h>
#endif
#endif

namespace pkd {

namespace {
std::atomic<int64_t> parallel_nanoseconds{0};
}

double parallel_seconds() { return 1e-9 * double(parallel_nanoseconds); }

#ifdef _OPENMP
namespace {

#if defined(__linux__) && !defined(KMP_VERSION_MAJOR)
// A forked child would wait for ever on libgomp's pool, whose threads it does not inherit.
// Dropping the pool first makes both sides start a new one. LLVM's runtime handles fork itself.
[[maybe_unused]] const int kForkHandler =
    pthread_atfork([] { omp_pause_resource_all(omp_pause_hard); }, nullptr, nullptr);
#endif

// Helpers usually finish within this, and a sleep would overshoot.
constexpr std::chrono::milliseconds kYieldFor{2};
constexpr std::chrono::microseconds kNap{100};  // a twentieth of what has been waited by then
// An explicit request may oversubscribe, but not so far that creating threads could fail.
constexpr size_t kMostThreadsPerCpu = 4;
constexpr size_t kThreadsAlwaysAllowed = 16;

// Only the calling thread can ask whether to go on, so it must not sleep at the barrier instead.
void watch_helpers(const std::atomic<size_t>& busy) {
  const auto start = std::chrono::steady_clock::now();
  while (Interrupt::is_asking() && busy > 0) {
    Interrupt::check();
    const auto waited = std::chrono::steady_clock::now() - start;
    if (waited < kYieldFor) {
      std::this_thread::yield();
    } else {
      std::this_thread::sleep_for(kNap);
    }
  }
}

void run_in_team(size_t tasks, size_t threads, FunctionRef<void(size_t, size_t)> body) {
  std::atomic<size_t> next{0};
  std::atomic<bool> failed{false};
  std::atomic<size_t> busy{0};
  std::exception_ptr failure;
  const auto work = [&](size_t thread) {
    for (size_t task = next++; task < tasks && !failed; task = next++) {
      body(task, thread);
      Interrupt::check();
    }
  };
  const auto start = std::chrono::steady_clock::now();
#pragma omp parallel num_threads(int(threads))
  {
    const auto thread = size_t(omp_get_thread_num());
    try {
      if (thread == 0) {
        work(0);
        watch_helpers(busy);
      } else {
        const Interrupt helper(failed);
        ++busy;
        work(thread);
      }
    } catch (...) {
      if (!failed.exchange(true)) failure = std::current_exception();
    }
    if (thread > 0) --busy;
  }
  parallel_nanoseconds +=
      std::chrono::nanoseconds(std::chrono::steady_clock::now() - start).count();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace

bool has_openmp() { return true; }

size_t Workers::threads(size_t work, size_t grain) const {
  const size_t useful = work / grain;
  if (useful < 2 || requested == 1) return 1;
  const size_t cpus = std::min(size_t(omp_get_num_procs()), cpu_quota());
  const size_t allowed =
      requested ? std::min(requested, std::max(kThreadsAlwaysAllowed, kMostThreadsPerCpu * cpus))
                : std::min(cpus, size_t(omp_get_max_threads()));
  return std::min(useful, allowed);
}
#else
bool has_openmp() { return false; }

size_t Workers::threads(size_t /*work*/, size_t /*grain*/) const { return 1; }
#endif

void parallel_for(size_t tasks, [[maybe_unused]] size_t threads,
                  FunctionRef<void(size_t, size_t)> body) {
#ifdef _OPENMP
  // The team keeps its size however few the tasks: libgomp ends the threads that a team leaves out.
  if (tasks > 1 && threads > 1) return run_in_team(tasks, threads, body);
#endif
  for (size_t task = 0; task < tasks; ++task) {
    if (task > 0) Interrupt::check();
    body(task, 0);
  }
}

}  // namespace pkd
