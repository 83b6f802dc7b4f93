// Clustering, on the CPU or, if a machine is given, on its modules.

#include "pim/cluster/clustering.hpp"

#include "python/bindings.hpp"
#include "python/device.hpp"

namespace pkd::python {

void bind_cluster(py::module_& module) {
  module.def("dbscan", [](const py::array& x, double eps, double min_samples, double p,
                          const Array<double>& weights, const DevicePtr& device, Workers workers) {
    const AnyRows rows = as_any_rows(x, size_t(x.shape(1)));
    const DbscanOptions options{eps, min_samples, p, as_span(weights)};
    if (device && (dims_of(rows) != 2 || p != 2))
      unsupported("DBSCAN other than in 2-D with the Euclidean metric");
    const auto on_modules = [&] {
      return pim::dbscan(device->machine, WideRows(rows), options, workers);
    };
    Clustering result = device ? device->call(on_modules)
                               : without_gil([&] { return dbscan(rows, options, workers); });
    return py::make_tuple(to_array(std::move(result.labels)), to_array(std::move(result.core)));
  });
  module.def("decision_graph", [](const py::array& x, double d_cut, const DevicePtr& device,
                                  Workers workers) {
    const AnyRows rows = as_any_rows(x, size_t(x.shape(1)));
    const auto on_modules = [&] {
      return pim::decision_graph(device->machine, WideRows(rows), d_cut, workers);
    };
    DecisionGraph graph = device
                              ? device->call(on_modules)
                              : without_gil([&] { return decision_graph(rows, d_cut, workers); });
    return py::make_tuple(to_array(std::move(graph.density)), to_array(std::move(graph.parent)),
                          to_array(std::move(graph.delta)));
  });
  module.def("label_peaks", [](const Array<Id>& parent, const Array<int64_t>& density,
                               const Array<Id>& centres, double min_density,
                               const DevicePtr& device, Workers workers) {
    const auto label = [&] {
      return device ? pim::label_peaks(device->machine, as_span(parent), as_span(density),
                                       as_span(centres), min_density, workers)
                    : label_peaks(as_span(parent), as_span(density), as_span(centres), min_density,
                                  workers);
    };
    return to_array(device ? device->call(label, true) : without_gil(label));
  });
}

}  // namespace pkd::python
