// Clustering, on the CPU or, if a machine is given, on its modules.

#include "geometry/wide_rows.hpp"
#include "pim/cluster/clustering.hpp"
#include "python/bindings.hpp"

namespace pkd::python {
namespace {

// None gives no period. The machine's algorithms have none.
std::vector<double> period_of_box(py::handle period, const DevicePtr& device) {
  if (period.is_none()) return {};
  if (device) throw Unsupported("clustering with a boxsize");
  const std::span<const double> lengths = as_span<double>(period);
  return {lengths.begin(), lengths.end()};
}

// Returns the labels, and the rows of the core points.
py::tuple cluster_by_dbscan(const py::array& x, double eps, bool as_reported, double min_samples,
                            py::handle p, const py::array& weights, py::handle period,
                            const DevicePtr& device, int64_t workers) {
  const AnyRows rows = as_rows(x);
  const DbscanOptions options{eps,
                              min_samples,
                              read_norm(p, dims_of(rows)),
                              as_span<double>(weights),
                              period_of_box(period, device),
                              as_reported};
  if (device && (dims_of(rows) != 2 || !options.norm.is_euclidean()))
    throw Unsupported("DBSCAN other than in 2-D with the unweighted Euclidean metric");
  const auto on_modules = [&] {
    return pim::dbscan(device->machine, WideRows(rows, {workers}), options, {workers});
  };
  Clustering result = device ? device->call(on_modules)
                             : without_gil([&] { return dbscan(rows, options, {workers}); });
  Buffer<Id> cores = without_gil([&, core = result.core.data()] {
    return parallel_filter(
        result.core.size(), Workers{workers}.threads(result.core.size(), kStreamGrain),
        [core](size_t i) { return core[i] != 0; }, [](size_t i) { return Id(i); });
  });
  return tuple_of(to_array(std::move(result.labels)), to_array(std::move(cores)));
}

py::tuple find_decision_graph(const py::array& x, double d_cut, py::handle period,
                              const DevicePtr& device, int64_t workers) {
  const AnyRows rows = as_rows(x);
  const std::vector<double> lengths = period_of_box(period, device);
  const auto on_modules = [&] {
    return pim::decision_graph(device->machine, WideRows(rows, {workers}), d_cut, {workers});
  };
  DecisionGraph graph =
      device ? device->call(on_modules)
             : without_gil([&] { return decision_graph(rows, d_cut, lengths, {workers}); });
  return tuple_of(to_array(std::move(graph.density)), to_array(std::move(graph.parent)),
                  to_array(std::move(graph.delta)));
}

// With a `count` of 0, centres are chosen by `min_delta`.
py::array choose_centers(const py::array& density, const py::array& delta, double min_density,
                         double min_delta, size_t count, int64_t workers) {
  return to_array(
      without_gil([&, densities = as_span<int64_t>(density), deltas = as_span<double>(delta)] {
        return count ? best_centers(densities, deltas, min_density, count, {workers})
                     : centers_beyond(densities, deltas, min_density, min_delta, {workers});
      }));
}

py::array label_by_peaks(const py::array& parent, const py::array& density,
                         const Array<Id>& centers, double min_density, const DevicePtr& device,
                         int64_t workers) {
  const auto label = [&, parents = as_span<Id>(parent), densities = as_span<int64_t>(density),
                      peaks = as_span<Id>(centers)] {
    return device ? pim::label_peaks(device->machine, parents, densities, peaks, min_density,
                                     {workers})
                  : label_peaks(parents, densities, peaks, min_density, {workers});
  };
  return to_array(device ? device->call(label, true) : without_gil(label));
}

}  // namespace

void bind_cluster(py::module_& module) {
  module.def("dbscan", cluster_by_dbscan, "x"_a, "eps"_a, "as_reported"_a, "min_samples"_a, "p"_a,
             "weights"_a, "period"_a, "machine"_a, "workers"_a);
  module.def("decision_graph", find_decision_graph, "x"_a, "d_cut"_a, "period"_a, "machine"_a,
             "workers"_a);
  module.def("choose_centers", choose_centers, "density"_a, "delta"_a, "min_density"_a,
             "min_delta"_a, "count"_a, "workers"_a);
  module.def("label_peaks", label_by_peaks, "parent"_a, "density"_a, "centers"_a, "min_density"_a,
             "machine"_a, "workers"_a);
}

}  // namespace pkd::python
