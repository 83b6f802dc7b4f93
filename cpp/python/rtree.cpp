// Box queries, which every engine has, and the making of R-trees.

#include "rtree/rtree.hpp"

#include "python/bindings.hpp"
#include "python/device.hpp"
#include "python/methods.hpp"

namespace pkd::python {
namespace {

// (lo, hi, workers). Calls search(boxes, workers, whether there is just one).
template <class Search>
py::object with_boxes(const BoxEngine& self, Given<3> given, const Search& search) {
  Arguments read;
  const Shaped lo = read.batch(given[0], self.dims());
  const Shaped hi = read.batch(given[1], self.dims());
  const Workers workers = read.workers(given[2]);
  if (read.declined() || !std::ranges::equal(lo.shape, hi.shape)) return py::none();
  const Boxes boxes{std::get<Rows<double>>(lo.rows).data, std::get<Rows<double>>(hi.rows).data,
                    row_count(lo.rows), self.dims()};
  bool nan = false;
  for (size_t i = 0; i < boxes.size * boxes.dims; ++i)
    nan |= std::isunordered(boxes.lo[i], boxes.hi[i]);
  return nan ? py::none() : py::object(search(boxes, workers, lo.shape.empty()));
}

py::object query_boxes(BoxEngine& self, Given<3> given) {
  return with_boxes(self, given, [&](Boxes boxes, Workers workers, bool /*single*/) {
    Hits hits = self.query_box(boxes, workers);
    return to_tuple(std::move(hits), self.issued());
  });
}

py::object count_boxes(BoxEngine& self, Given<3> given) {
  return with_boxes(self, given, [&](Boxes boxes, Workers workers, bool single) {
    Buffer<int64_t> counts = self.count_box(boxes, workers);
    return single ? py::int_(counts[0]) : to_array(std::move(counts));
  });
}

}  // namespace

void bind_rtree(py::module_& module) {
  // Local, so that engines for two instruction sets can be loaded together.
  py::class_<BoxEngine> boxes(module, "BoxEngine", py::module_local());
  boxes.def("dims", &BoxEngine::dims).def("size", &BoxEngine::size);
  boxes.def("image",
            [](BoxEngine& self, Workers workers) { return to_array(self.image(workers)); });
  add_method<query_boxes>(boxes, "query_box");
  add_method<count_boxes>(boxes, "count_box");

  module.def("build_rtree", [](const py::array& lo, const py::object& hi, const DevicePtr& device,
                               Workers workers) {
    const Boxes stored = as_stored_boxes(lo, hi);
    return device ? pim_rtree(device, stored, hi.is_none(), workers)
                  : cpu_rtree(stored, hi.is_none(), workers);
  });
  module.def("load_rtree", [](const Array<uint8_t>& image, bool /*in_place*/, Workers workers) {
    return cpu_rtree(without_gil([bytes = as_span(image)] { return read_boxes(bytes); }), true,
                     workers);
  });
}

}  // namespace pkd::python
