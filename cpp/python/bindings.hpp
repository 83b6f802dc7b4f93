// One registration function a topic.
#pragma once

#include "kdtree/tree.hpp"
#include "python/glue.hpp"

namespace pkd::python {

using GuardedTree = Guarded<Tree>;
using TreeClass = py::class_<GuardedTree>;

TreeClass bind_tree(py::module_& module);
void bind_queries(TreeClass& tree);
void bind_pairs(TreeClass& tree);

}  // namespace pkd::python
