// One registration function a topic. Classes are local to their module, so that the engines for two
// instruction sets can be loaded together.
#pragma once

#include "geometry/norm.hpp"
#include "python/gil.hpp"

namespace pkd::python {

using TreeClass = py::class_<class TreeEngine>;

// A norm that owns its weights.
struct WeightedNorm {
  double p;
  std::vector<AxisWeight> weights;
  bool divides;
};

// `p` is a float, a WeightedNorm or a Mahalanobis, which the caller keeps alive.
inline Norm read_norm(py::handle p, size_t dims) {
  if (py::isinstance<py::float_>(p)) return p.cast<double>();
  if (py::isinstance<Mahalanobis>(p)) {
    Norm norm;
    norm.mahalanobis = &p.cast<const Mahalanobis&>();
    if (2 * norm.mahalanobis->features + 1 != dims) throw py::type_error("expected other columns");
    return norm;
  }
  const auto& given = p.cast<const WeightedNorm&>();
  if (given.weights.size() != dims) throw py::type_error("expected a weight for each axis");
  Norm norm(given.p);
  norm.weights = given.weights.data();
  norm.divides = given.divides;
  return norm;
}

void bind_arrays(py::module_& module);
void bind_process(py::module_& module);
void bind_machine(py::module_& module);
void bind_rtree(py::module_& module);
TreeClass bind_tree(py::module_& module);
void bind_updates(TreeClass& tree);
void bind_queries(TreeClass& tree);
void bind_numba(TreeClass& tree);
void bind_pairs(TreeClass& tree);
void bind_neighbor_list(py::module_& module);
void bind_lists(py::module_& module);
void bind_shuffle(py::module_& module);
void bind_passes(py::module_& module);
void bind_cluster(py::module_& module);
void bind_hierarchy(py::module_& module);
void bind_testing(py::module_& module);

}  // namespace pkd::python
