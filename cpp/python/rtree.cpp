// The R-tree.

#include "rtree/rtree.hpp"

#include "python/bindings.hpp"

namespace pkd::python {

void bind_rtree(py::module_& module) {
  using GuardedRTree = Guarded<RTree>;
  py::class_<GuardedRTree> tree(module, "RTree", py::module_local());
  tree.def(py::init([](const py::array& lo, const py::object& hi, size_t workers) {
    const Boxes boxes = as_stored_boxes(lo, hi);
    return without_gil([&, joined = hi.is_none()] {
      return std::make_unique<GuardedRTree>(std::in_place, boxes, joined, Workers{workers});
    });
  }));
  tree.def_static("load", [](const Array<uint8_t>& image, bool /*in_place*/, size_t workers) {
    return without_gil([&, bytes = as_span(image)] {
      return std::make_unique<GuardedRTree>(std::in_place, read_boxes(bytes), true,
                                            Workers{workers});
    });
  });
  tree.def("image", [](const GuardedRTree& self, size_t /*workers*/) {
    return to_array(self.read([](const RTree& t) { return write_image(t); }));
  });
  tree.def("dims", &GuardedRTree::dims);
  tree.def("size", [](const GuardedRTree& self) { return self.read(std::mem_fn(&RTree::size)); });
  bind_box_queries(tree);
}

}  // namespace pkd::python
