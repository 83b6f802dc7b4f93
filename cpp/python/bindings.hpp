// One registration function a topic.
#pragma once

#include "python/engine.hpp"
#include "python/gil.hpp"

namespace pkd::python {

using TreeClass = py::class_<TreeEngine, BoxEngine>;

void bind_signals(py::module_& module);
void bind_machine(py::module_& module);
void bind_rtree(py::module_& module);
TreeClass bind_tree(py::module_& module);
void bind_queries(py::handle boxes, TreeClass& tree);
void bind_pairs(TreeClass& tree);
void bind_shuffle(py::module_& module);
void bind_cluster(py::module_& module);

}  // namespace pkd::python
