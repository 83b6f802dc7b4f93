#include "base/parallel.hpp"

#include "base/instrumentation.hpp"
#include "base/team.hpp"
#include "base/threads.hpp"

namespace pkd {

size_t Workers::threads(size_t work, size_t grain) const {
  const size_t useful = work / grain;
  if (useful < 2 || requested == 1) return 1;
  return std::min(useful,
                  requested > 0 ? allowed_threads(size_t(requested)) : callers_default_threads());
}

namespace {

void run_tasks(size_t tasks, size_t threads, FunctionRef<void(size_t, size_t)> body) {
  if (tasks > 1 && threads > 1)
    return Trace::active ? Trace::active->run_loop(tasks, threads, body)
                         : run_on_team(tasks, threads, body);
  for (size_t task = 0; task < tasks; ++task) {
    if (task > 0) Interrupt::check();
    body(task, 0);
  }
}

}  // namespace

void parallel_for(size_t tasks, size_t threads, FunctionRef<void(size_t, size_t)> body) {
  const auto run_counting = [&](std::atomic<size_t>& done) {
    run_tasks(tasks, threads, [&](size_t task, size_t thread) {
      body(task, thread);
      done.fetch_add(1, std::memory_order_relaxed);
    });
  };
  if (tasks < 2 || !Progress::count_loop(tasks, run_counting)) run_tasks(tasks, threads, body);
}

}  // namespace pkd
