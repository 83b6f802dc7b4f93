// Box queries, which every engine has, and the R-tree, which has nothing else.

#include "rtree/rtree.hpp"

#include "python/bindings.hpp"
#include "python/device.hpp"

namespace pkd::python {

void bind_rtree(py::module_& module) {
  // Local, so that engines for two instruction sets can be loaded together.
  py::class_<BoxEngine> boxes(module, "BoxEngine", py::module_local());
  boxes.def("dims", &BoxEngine::dims).def("size", &BoxEngine::size);
  boxes.def("image",
            [](BoxEngine& self, size_t workers) { return to_array(self.image({workers})); });
  boxes.def("query_box",
            [](BoxEngine& self, const py::array& lo, const py::array& hi, size_t workers) {
              return to_tuple(self.query_box(as_boxes(lo, hi, self.dims()), {workers}));
            });
  boxes.def("count_box",
            [](BoxEngine& self, const py::array& lo, const py::array& hi, size_t workers) {
              return to_array(self.count_box(as_boxes(lo, hi, self.dims()), {workers}));
            });

  module.def("build_rtree", [](const py::array& lo, const py::object& hi, const DevicePtr& device,
                               size_t workers) {
    const Boxes stored = as_stored_boxes(lo, hi);
    return device ? pim_rtree(device, stored, hi.is_none(), {workers})
                  : cpu_rtree(stored, hi.is_none(), {workers});
  });
  module.def("load_rtree", [](const Array<uint8_t>& image, bool /*in_place*/, size_t workers) {
    return cpu_rtree(without_gil([bytes = as_span(image)] { return read_boxes(bytes); }), true,
                     {workers});
  });
}

}  // namespace pkd::python
