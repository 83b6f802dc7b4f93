// Making and saving an R-tree, and its searches by distance.

#include "python/bindings.hpp"
#include "rtree/nearest_boxes.hpp"

namespace pkd::python {
namespace {

// With hi = None, each row of `lo` holds both corners, and a row of NaN is an empty geometry.
std::unique_ptr<RTreeEngine> build_rtree(py::handle lo, py::handle hi, const DevicePtr& device,
                                         py::handle threads) {
  const bool joined = hi.is_none();
  Arguments read;
  const PointArray low = read.dataset(lo, joined ? "bounds" : "lo");
  const PointArray high = joined ? low : read.dataset(hi, "hi");
  const Workers workers = read_workers(threads);
  const size_t width = dims_of(low.rows);
  if (joined && width % 2) {
    refuse(PyExc_ValueError, "bounds must be of shape (n, 2 * m), but has shape (%S, %S)",
           low.size(), width);
  }
  require_same_shape(low, "lo", high, "hi");
  auto engine = share(device, [&] {
    const WideRows lows(low.rows, workers);
    const WideRows highs(joined ? Rows<double>{} : high.rows, workers);
    const double* const first = Rows<double>(lows).data;
    return build_index(joined ? Boxes{first, first + width / 2, low.size(), width / 2, width}
                              : Boxes{first, Rows<double>(highs).data, low.size(), width},
                       joined, device.get(), workers);
  });
  engine->remember(read.labels());
  return engine;
}

std::unique_ptr<RTreeEngine> load_rtree(const py::array& image, bool /*mapped*/, int64_t workers,
                                        py::handle source) {
  return loading(source, [&, bytes = as_span<uint8_t>(image)] {
    return share(nullptr, [&] { return build_index(read_boxes(bytes), true, nullptr, {workers}); });
  });
}

py::array rtree_image(const RTreeEngine& self, int64_t /*workers*/) {
  return to_array(self.inspect([](const RTreeIndex& index) {
    return write_image(index.tree("saving, pickling or copying an index"));
  }));
}

// Queries by distance: points, or with `hi` boxes.
struct QueryCorners {
  QueryCorners(Arguments& read, py::handle x, py::handle hi)
      : low(read.queries(x)),
        high(hi.is_none() ? low : read.queries(hi, "hi")),
        points(hi.is_none()) {
    require_same_shape(low, "x", high, "hi");
  }

  // Checks the coordinates, and returns search(boxes).
  template <class Search>
  auto search_from(Workers workers, const Search& search) const {
    if (!points) return search(QueryBoxes(low.rows, high.rows, /*allow_empty=*/true, workers));
    require_finite(low.rows, "'x'", workers, /*allow_empty=*/true);
    const WideRows wide(low.rows, workers);
    const Rows<double> rows = wide;
    return search(Boxes{rows.data, rows.data, rows.size, rows.dims});
  }

  PointArray low;
  PointArray high;
  bool points;
};

py::tuple nearest_boxes(const RTreeEngine& self, py::handle x, py::handle hi, py::handle k,
                        py::handle upper_bound, py::handle threads) {
  Arguments read = self.arguments();
  const QueryCorners queries(read, x, hi);
  const KnnOptions options = read.nearest({}, k, upper_bound);
  const Workers workers = read_workers(threads);
  return nearest_result(queries.low, options, true, [&](double* distances, Id* ids) {
    self.read([&](const RTreeIndex& index) {
      const RTree& tree = index.tree("RTree.query");
      queries.search_from(workers,
                          [&](Boxes boxes) { knn(tree, boxes, options, distances, ids, workers); });
    });
  });
}

py::tuple boxes_within(const RTreeEngine& self, py::handle x, py::handle hi, py::handle r,
                       bool return_distance, bool sort, py::handle threads) {
  Arguments read = self.arguments();
  const QueryCorners queries(read, x, hi);
  const Radii radii = read.radii(r, queries.low);
  const RadiusOptions options{{},
                              radii,
                              sort ? HitOrder::kByDistance : HitOrder::kAny,
                              SIZE_MAX,
                              {.distances = return_distance}};
  const Workers workers = read_workers(threads);
  Hits hits = self.read([&](const RTreeIndex& index) {
    const RTree& tree = index.tree("RTree.query_radius");
    return queries.search_from(
        workers, [&](Boxes boxes) { return query_radius(tree, boxes, options, workers); });
  });
  return to_tuple(std::move(hits), self.issued());
}

}  // namespace

RTreeClass bind_rtree(py::module_& module) {
  RTreeClass rtree(module, "RTreeEngine", py::module_local());
  rtree.def("image", rtree_image).def("query", nearest_boxes).def("query_radius", boxes_within);
  module.def("build_rtree", build_rtree);
  module.def("load_rtree", load_rtree);
  return rtree;
}

}  // namespace pkd::python
