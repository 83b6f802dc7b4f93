// The engine. It is compiled once for each instruction set, under the name PKDTREE_MODULE.

#include "python/bindings.hpp"

PYBIND11_MODULE(PKDTREE_MODULE, module) {
  using namespace pkd::python;
  module.attr("simd") = pkd::simd::kName;
  module.attr("openmp") = pkd::has_openmp();
  module.def("default_workers", [] { return pkd::Workers{}.threads(SIZE_MAX, 1); });

  TreeClass tree = bind_tree(module);
  bind_queries(tree);
  bind_pairs(tree);
  bind_rtree(module);
  bind_pim(module);
  bind_cluster(module);
}
