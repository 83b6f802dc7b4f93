// One registration function a topic. Classes are local to their module, so that the engines for two
// instruction sets can be loaded together.
#pragma once

#include "python/shared.hpp"

namespace pkd::python {

using TreeClass = py::class_<TreeEngine>;
using RTreeClass = py::class_<RTreeEngine>;

// Calls search(distances, ids) to fill SciPy's result for some queries. One neighbour has no axis
// of its own, and that of a single query is a pair of numbers.
py::tuple nearest_result(const PointArray& x, const KnnOptions& options, bool numpy_id,
                         FunctionRef<void(double*, Id*)> search);

// The same as a call of load(). A complaint about the image begins with `source`, unless that is
// None.
template <class Load>
auto loading(py::handle source, const Load& load) try {
  return load();
} catch (const std::invalid_argument& error) {
  if (source.is_none()) throw;
  refuse(PyExc_ValueError, "cannot load %R: %S", source, error.what());
}

void bind_arguments(py::module_& module);
void bind_arrays(py::module_& module);
void bind_process(py::module_& module);
void bind_machine(py::module_& module);
RTreeClass bind_rtree(py::module_& module);
TreeClass bind_tree(py::module_& module);
void bind_updates(TreeClass& tree);
void bind_queries(TreeClass& tree);
void bind_shared_queries(TreeClass& tree, RTreeClass& rtree);
void bind_numba(TreeClass& tree);
void bind_pairs(TreeClass& tree);
void bind_neighbor_list(py::module_& module);
void bind_lists(py::module_& module);
void bind_mapping(py::module_& module);
void bind_tiles(py::module_& module, TreeClass& tree);
void bind_passes(py::module_& module);
void bind_cluster(py::module_& module);
void bind_hierarchy(py::module_& module);
void bind_testing(py::module_& module);

}  // namespace pkd::python
