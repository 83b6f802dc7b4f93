// The bindings of base/instrumentation.hpp. None of them is public.

#include "base/instrumentation.hpp"
#include "base/threads.hpp"
#include "python/bindings.hpp"
#include "search/planner.hpp"

namespace pkd::python {
namespace {

py::dict work_so_far() {
  Work& w = work_done;
  w.watched = true;
  return py::dict("measured"_a = w.measured.load(), "filtered"_a = w.filtered.load(),
                  "in_balls"_a = w.in_balls.load(), "packed"_a = w.packed.load(),
                  "interleaved"_a = w.interleaved.load(), "walked"_a = w.walked.load(),
                  "scanned"_a = w.scanned.load(), "cooperated"_a = w.cooperated.load(),
                  "mask_trees"_a = w.mask_trees.load(),
                  "neighbor_searches"_a = w.neighbor_searches.load(), "teams"_a = w.teams.load(),
                  "threads_started"_a = w.threads_started.load(),
                  "collisions"_a = w.collisions.load());
}

py::dict latest_plan() {
  const Plan plan = last_plan();
  return py::dict("threads"_a = plan.threads, "queries_per_check"_a = plan.queries_per_check,
                  "order"_a = plan.order, "packets"_a = plan.packets,
                  "interleave_up_to"_a = plan.interleave_up_to, "walk_budget"_a = plan.walk_budget,
                  "cooperative"_a = plan.cooperative,
                  "cooperative_budget"_a = plan.cooperative_budget,
                  "mask_budget"_a = plan.mask_budget);
}

// Whatever is not named is left to the engine.
void force_plan(const py::kwargs& choices) {
  Overrides plan;
  size_t known = 0;
  const auto read = [&]<class T>(const char* name, std::optional<T>& choice) {
    if (!choices.contains(name)) return;
    choice = choices[name].cast<T>();
    ++known;
  };
  read("order", plan.order);
  read("packets", plan.packets);
  read("far_outside", plan.far_outside);
  read("interleave_up_to", plan.interleave_up_to);
  read("walk_budget", plan.walk_budget);
  read("cooperative_budget", plan.cooperative_budget);
  read("mask_budget", plan.mask_budget);
  read("matrix_filter", plan.matrix_filter);
  read("divide_points", plan.divide_points);
  read("second_leads", plan.second_leads);
  read("dual_walk", plan.dual_walk);
  read("all_pairs", plan.all_pairs);
  read("sparse_pairs", plan.sparse_pairs);
  read("frontier", plan.frontier);
  read("sieve_levels", plan.sieve_levels);
  read("samples_per_bucket", plan.samples_per_bucket);
  read("node_queues", plan.node_queues);
  read("scan_size", plan.scan_size);
  if (known < choices.size()) throw py::type_error("the plan has no such choice");
  overrides = plan;
}

// Calls a function with every task run on this thread. Returns a row of (kind, count, seconds) for
// each event, the last of which is the function's return.
py::array trace(const py::function& call) {
  constexpr size_t kUsualEvents = 1 << 18;
  Trace trace;
  trace.events.resize(kUsualEvents);  // so that no task is charged for the pages
  trace.events.clear();
  const std::unique_ptr<Trace, void (*)(Trace*)> active(
      Trace::active = &trace, [](Trace* /*unused*/) { Trace::active = nullptr; });
  const auto start = std::chrono::steady_clock::now();
  const py::object result = call();
  trace.note(Trace::Kind::kEnd, 0);
  Buffer<double> rows(3 * trace.events.size());
  double* out = rows.data();
  for (const auto [kind, count, time] : trace.events) {
    *out++ = double(kind);
    *out++ = double(count);
    *out++ = std::chrono::duration<double>(time - start).count();
  }
  return to_array(std::move(rows), {py::ssize_t(trace.events.size()), 3});
}

}  // namespace

void bind_testing(py::module_& module) {
  module.def("work", work_so_far);
  module.def("last_plan", latest_plan);
  module.def("force_plan", force_plan);
  module.def("pretend_cpus", pretend_cpus, "count"_a);
  module.def("trace", trace, "call"_a);
}

}  // namespace pkd::python
