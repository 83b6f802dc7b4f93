// Neighbour lists in a periodic cell.

#include "search/neighbor_list/neighbor_list.hpp"

#include "python/bindings.hpp"

namespace pkd::python {
namespace {

// What a list keeps besides its pairs, for its vectors and for the next call.
struct ListSource {
  std::shared_ptr<const Geometry> geometry;
  std::shared_ptr<const NeighborSearch> search;
};

// `cutoff` is a float, or an array of radii. A `cell` of None is open space. `systems` is -1 unless
// it or `periodic` has an entry for each. Returns (i, j, shifts, distances, source).
py::tuple list_neighbors(const py::array& points, py::handle cutoff, py::handle cell,
                         py::handle periodic, py::handle other, py::handle batch, int64_t systems,
                         bool half, bool sort, double skin, py::handle previous, int64_t workers) {
  const AnyRows rows = as_rows(points);
  const size_t dims = dims_of(rows);
  NeighborOptions options{.batch = optional_span<Id>(batch),
                          .systems = size_t(systems),
                          .half = half,
                          .sort = sort,
                          .skin = skin};
  if (!cell.is_none()) {
    options.cell = as_span<double>(cell);
    options.periodic = as_span<bool>(periodic);
  }
  if (!other.is_none()) options.other = as_rows(py::reinterpret_borrow<py::array>(other), dims);
  if (py::isinstance<py::float_>(cutoff)) {
    options.cutoff = cutoff.cast<double>();
  } else {
    options.radii = as_span<double>(cutoff);
  }
  const auto earlier = previous.is_none() ? nullptr : previous.cast<const ListSource&>().search;
  NeighborList list = without_gil([&] { return neighbor_list(rows, options, earlier, {workers}); });
  auto& [i, j, shifts, distances] = list.pairs;
  const auto pairs = py::ssize_t(i.size());
  return tuple_of(to_array(std::move(i)), to_array(std::move(j)),
                  to_array(std::move(shifts), {pairs, py::ssize_t(dims)}),
                  to_array(std::move(distances)), ListSource{list.geometry, list.search});
}

py::array vectors_of_pairs(const ListSource& source, const py::array& i, const py::array& j,
                           const py::array& shifts, int64_t workers) {
  const size_t dims = source.geometry->dims;
  if (j.size() != i.size() || size_t(shifts.size()) != size_t(i.size()) * dims)
    throw py::type_error("expected two indices and a shift for each pair");
  return to_array(
      without_gil([&, from = as_span<Id>(i), to = as_span<Id>(j), whole = as_span<Shift>(shifts)] {
        return pair_vectors(*source.geometry, from, to, whole, {workers});
      }),
      {i.size(), py::ssize_t(dims)});
}

}  // namespace

void bind_neighbor_list(py::module_& module) {
  py::class_<ListSource>(module, "ListSource", py::module_local()).def("vectors", vectors_of_pairs);
  module.def("neighbor_list", list_neighbors);
}

}  // namespace pkd::python
