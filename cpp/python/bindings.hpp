// One registration function a topic.
#pragma once

#include "kdtree/inspect.hpp"
#include "pim/machine.hpp"
#include "python/glue.hpp"
#include "search/knn.hpp"

namespace pkd::python {

using GuardedTree = Guarded<Tree>;
using MachinePtr = std::shared_ptr<pim::Machine>;
using TreeClass = py::class_<GuardedTree>;

TreeClass bind_tree(py::module_& module);
void bind_queries(TreeClass& tree);
void bind_pairs(TreeClass& tree);
void bind_signals(py::module_& module);
void bind_rtree(py::module_& module);
void bind_pim(py::module_& module);
void bind_cluster(py::module_& module);

// Shared by the two kd-trees.
Settings as_settings(size_t leaf_size, double alpha, const Array<double>& period);
py::dict to_dict(const Stats& stats);
py::tuple to_tuple(KnnResult result);

}  // namespace pkd::python
