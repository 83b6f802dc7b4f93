// Clustering, on the CPU or, if a machine is given, on its modules.

#include "pim/cluster.hpp"

#include "python/bindings.hpp"

namespace pkd::python {

void bind_cluster(py::module_& module) {
  module.def("dbscan", [](const py::array& x, double eps, double min_samples, double p,
                          const Array<double>& weights, const MachinePtr& machine, size_t workers) {
    const AnyRows rows = as_any_rows(x, size_t(x.shape(1)));
    const DbscanOptions options{eps, min_samples, p, as_span(weights)};
    Clustering result = without_gil([&] {
      return machine ? pim::dbscan(machine, std::get<Rows<double>>(rows), options, Workers{workers})
                     : dbscan(rows, options, Workers{workers});
    });
    return py::make_tuple(to_array(std::move(result.labels)), to_array(std::move(result.core)));
  });
  module.def("decision_graph", [](const py::array& x, double d_cut, const MachinePtr& machine,
                                  size_t workers) {
    const AnyRows rows = as_any_rows(x, size_t(x.shape(1)));
    DecisionGraph graph = without_gil([&] {
      return machine ? pim::decision_graph(machine, std::get<Rows<double>>(rows), d_cut,
                                           Workers{workers})
                     : decision_graph(rows, d_cut, Workers{workers});
    });
    return py::make_tuple(to_array(std::move(graph.density)), to_array(std::move(graph.parent)),
                          to_array(std::move(graph.delta)));
  });
  module.def("label_peaks", [](const Array<Id>& parent, const Array<int64_t>& density,
                               const Array<Id>& centres, double min_density, size_t workers) {
    return to_array(without_gil([&] {
      return label_peaks(as_span(parent), as_span(density), as_span(centres), min_density,
                         Workers{workers});
    }));
  });
}

}  // namespace pkd::python
