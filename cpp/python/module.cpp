// The bindings are compiled once, and linked into one module with each instruction set's engine.
// Python calls the entry point that has the name of the module's file.

#include "python/bindings.hpp"

namespace pkd::python {
namespace {

void bind_all(py::module_& module) {
  bind_arrays(module);
  bind_process(module);
  bind_machine(module);
  bind_arguments(module);
  RTreeClass rtree = bind_rtree(module);
  TreeClass tree = bind_tree(module);
  bind_updates(tree);
  bind_queries(tree);
  bind_shared_queries(tree, rtree);
  bind_pairs(tree);
  bind_numba(tree);
  bind_neighbor_list(module);
  bind_lists(module);
  bind_mapping(module);
  bind_tiles(module, tree);
  bind_passes(module);
  bind_cluster(module);
  bind_hierarchy(module);
  bind_testing(module);
}

}  // namespace
}  // namespace pkd::python

PYBIND11_MODULE(_core_baseline, module, pybind11::mod_gil_not_used()) {
  pkd::python::bind_all(module);
}
PYBIND11_MODULE(_core_avx2, module, pybind11::mod_gil_not_used()) { pkd::python::bind_all(module); }
PYBIND11_MODULE(_core_avx512, module, pybind11::mod_gil_not_used()) {
  pkd::python::bind_all(module);
}
