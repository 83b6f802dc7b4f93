// The engine. It is compiled once for each instruction set, under the name PKDTREE_MODULE.

#include "base/congestion.hpp"
#include "base/knobs.hpp"
#include "base/work.hpp"
#include "python/bindings.hpp"
#include "python/lists.hpp"

PYBIND11_MODULE(PKDTREE_MODULE, module, pybind11::mod_gil_not_used()) {
  using namespace pkd::python;
  module.attr("simd") = pkd::simd::kName;
  module.attr("openmp") = pkd::has_openmp();
  module.def("default_workers", [] { return pkd::Workers{}.threads(SIZE_MAX, 1); });

  // For the tests and the benchmarks.
  module.def("work", [] {
    using namespace pybind11::literals;
    return pybind11::dict("measured"_a = pkd::work_done.measured.load(),
                          "filtered"_a = pkd::work_done.filtered.load(),
                          "packed"_a = pkd::work_done.packed.load(),
                          "teams"_a = pkd::work_done.teams.load());
  });
  // On a made-up clock: which of these jobs would call a team, if each team lost so much.
  module.def("teams_called", [](int job_microseconds, const pybind11::list& losses) {
    using std::chrono::microseconds;
    pkd::Congestion congestion;
    pkd::Congestion::Clock::time_point now(std::chrono::hours(1));
    pybind11::list called;
    for (const pybind11::handle item : losses) {
      const bool calls = congestion.patience(now) < microseconds(job_microseconds);
      const microseconds loss(calls ? item.cast<int>() : 0);
      now += microseconds(job_microseconds) + loss;
      congestion.note(now, loss);
      called.append(calls);
    }
    return called;
  });
  module.def("parallel_seconds", pkd::parallel_seconds);
  module.def("set_knobs", [](size_t levels, size_t samples, size_t queues, size_t scan_size) {
    pkd::knobs = {levels, samples, queues, scan_size};
  });
  module.def("knobs", [] {
    const auto [levels, samples, queues, scan_size] = pkd::knobs;
    return pybind11::make_tuple(levels, samples, queues, scan_size);
  });
  bind_signals(module);

  bind_machine(module);
  bind_rtree(module);
  TreeClass tree = bind_tree(module);
  bind_queries(module.attr("BoxEngine"), tree);
  bind_pairs(tree);
  module.def("views", [](const py::array& values, const Array<int64_t>& offsets) {
    return to_views(values, as_span(offsets));
  });
  bind_shuffle(module);
  bind_cluster(module);
}
