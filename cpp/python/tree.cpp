// Making, saving and inspecting a kd-tree.

#include "io/sphere_image.hpp"
#include "kdtree/build.hpp"
#include "kdtree/serialize.hpp"
#include "python/bindings.hpp"

namespace pkd::python {
namespace {

std::unique_ptr<TreeEngine> build_engine(py::handle data, py::handle leafsize, py::handle boxsize,
                                         py::handle given_alpha, py::handle threads,
                                         const DevicePtr& device) {
  Arguments read;
  const PointArray points = read.dataset(data, "data");
  const size_t leaf_size = read_leaf_size(leafsize);
  const double alpha = read_number(given_alpha, "alpha");
  if (alpha < 0 || alpha > 0.5)
    refuse(PyExc_ValueError, "alpha must be between 0 and 0.5, not %S", alpha);
  const size_t usual = device ? pim::KdTree::kLeafSize : Settings::kFastLeafSize;
  const Settings settings{{leaf_size ? leaf_size : usual, alpha}, read.period(boxsize)};
  const Workers workers = read_workers(threads);
  auto engine = share(
      device, [&] { return build_index(points.rows, settings, device.get(), workers); },
      size_t(points.array.size()) / 8);  // coordinates, which cost far less than a search
  engine->remember(read.labels());
  return engine;
}

// `lat` and `lon` are valid degrees.
std::unique_ptr<TreeEngine> build_sphere(const py::array& lat, const py::array& lon,
                                         py::handle threads) {
  const Places places = places_of(lat, lon);
  const Workers workers = read_workers(threads);
  return share(nullptr, [&] {
    const Settings settings{{Settings::kFastLeafSize, Balance::kDefaultAlpha}, {}};
    const auto make = [&](size_t begin, size_t end, double* out) {
      places.to_vectors(begin, end, out);
    };
    Storage storage =
        build_storage(MadeRows<double>{places.size, 3, make}, settings.balance, workers);
    return cpu_index({std::move(storage), settings, Id(places.size), 0});
  });
}

std::unique_ptr<TreeEngine> load_engine(const py::array& image, bool mapped, int64_t workers,
                                        py::handle source) {
  return loading(source, [&, bytes = as_span<uint8_t>(image), owner = keep_alive(image)] {
    return share(nullptr, [&] { return load_index(bytes, owner, mapped, {workers}); });
  });
}

std::unique_ptr<TreeEngine> load_sphere(const py::array& image, bool mapped, int64_t workers,
                                        py::handle source) {
  return loading(source, [&, bytes = as_span<uint8_t>(image), owner = keep_alive(image)] {
    const SphereImage stored = read_sphere_image(bytes);
    const std::span inner(reinterpret_cast<const uint8_t*>(stored.tree.data()),
                          stored.tree.size_bytes());
    auto engine = share(nullptr, [&] { return load_index(inner, owner, mapped, {workers}); });
    engine->sphere = stored.radius;
    return engine;
  });
}

constexpr const char* kSaving = "saving, pickling or copying an index";

py::array image(const TreeEngine& self, int64_t workers) {
  return to_array(self.inspect([&](const Index& index) {
    ImageOutput output;
    TreeImage(index.tree(kSaving)).write(output, {workers});
    return output.finish();
  }));
}

// Calls write(bytes) for each piece of the image, and keeps no piece. A `sphere` is saved too.
void stream_image(const TreeEngine& self, py::handle write, int64_t workers, bool sphere) {
  const auto pass_on = [write](Words words) {
    const GilHeld acquire;
    const auto piece = py::memoryview::from_memory(words.data(), py::ssize_t(words.size_bytes()));
    PyObject* const result =
        take_gil([&] { return PyObject_CallOneArg(write.ptr(), piece.ptr()); });
    if (!result) throw py::error_already_set();
    Py_DECREF(result);
  };
  self.inspect([&](const Index& index) {
    ImageOutput output(pass_on);
    const TreeImage tree(index.tree(kSaving));
    const auto write_tree = [&] { tree.write(output, {workers}); };
    sphere ? write_sphere_image(output, self.sphere, tree.words(), write_tree) : write_tree();
    output.finish();
  });
}

py::array live_ids(const TreeEngine& self) {
  return to_array(self.inspect(std::mem_fn(&Index::ids)));
}

py::array points_by_id(const TreeEngine& self) {
  Buffer<double> rows = self.inspect(std::mem_fn(&Index::data));
  const Shape shape{py::ssize_t(rows.size() / self.dims()), py::ssize_t(self.dims())};
  return to_array(std::move(rows), shape);
}

// The lows, and then the highs.
py::array bounds(const TreeEngine& self) {
  Buffer<double> corners(2 * self.dims());
  self.inspect([&](const Index& index) { index.enclose({corners.data(), &corners[self.dims()]}); });
  return to_array(std::move(corners), {2, py::ssize_t(self.dims())});
}

py::array points_of(const TreeEngine& self, py::handle given, py::handle threads) {
  const py::array ids = self.arguments().ids(given, self.issued());
  Shape shape = shape_of(ids);
  shape.push_back(py::ssize_t(self.dims()));
  return to_array(self.read([wanted = as_span<Id>(ids), workers = read_workers(threads)](
                                const Index& index) { return index.points(wanted, workers); }),
                  std::move(shape));
}

py::tuple leaf_size_and_period(const TreeEngine& self) {
  return tuple_of(self.settings().balance.leaf_size, copy_to_array<double>(self.settings().period));
}

py::tuple outline_of(const TreeEngine& self, bool with_points) {
  Outline o = self.inspect([&](const Index& index) {
    return outline(index.tree("the tree and indices views: the host keeps no copy of the nodes"),
                   with_points);
  });
  return tuple_of(to_array(std::move(o.axes)), to_array(std::move(o.splits)),
                  to_array(std::move(o.sizes)), to_array(std::move(o.rights)),
                  to_array(std::move(o.ids)), to_array(std::move(o.points)));
}

py::dict stats_of(const TreeEngine& self) {
  const Stats s = self.inspect(std::mem_fn(&Index::stats));
  const CollectorPaused paused;
  return py::dict("height"_a = s.height, "leaves"_a = s.leaves, "heavy_leaves"_a = s.heavy_leaves,
                  "tied_nodes"_a = s.tied_nodes, "nbytes"_a = s.bytes,
                  "max_imbalance"_a = s.max_imbalance, "points_rebuilt"_a = s.points_rebuilt);
}

py::array group_sizes(const TreeEngine& self) {
  return copy_to_array<size_t>(
      self.inspect([](const Index& index) { return index.on_modules({}).groups(); }));
}

}  // namespace

TreeClass bind_tree(py::module_& module) {
  TreeClass tree(module, "TreeEngine", py::module_local());
  module.def("build_tree", build_engine);
  module.def("build_sphere", build_sphere);
  module.def("load_tree", load_engine);
  module.def("load_sphere", load_sphere);
  tree.def("image", image)
      .def("stream_image", stream_image, "write"_a, "workers"_a, "sphere"_a = false)
      .def_readwrite("sphere", &TreeEngine::sphere)
      .def_property_readonly("issued", &TreeEngine::issued)
      .def("version", &TreeEngine::version)
      .def("on_machine", [](const TreeEngine& self) { return bool(self.device()); })
      .def("ids", live_ids)
      .def("points_by_id", points_by_id)
      .def("bounds", bounds)
      .def("points", points_of)
      .def("settings", leaf_size_and_period)
      .def("outline", outline_of)
      .def("stats", stats_of)
      .def("validate", [](const TreeEngine& self) { self.inspect(std::mem_fn(&Index::validate)); })
      .def("groups", group_sizes);
  return tree;
}

}  // namespace pkd::python
