// Making, saving and inspecting a kd-tree.

#include "geometry/wide_rows.hpp"
#include "io/sphere_image.hpp"
#include "kdtree/inspect.hpp"
#include "kdtree/serialize.hpp"
#include "python/bindings.hpp"
#include "python/tree_engine.hpp"

namespace pkd::python {
namespace {

// A leaf size of 0 asks for the fast one.
std::unique_ptr<TreeEngine> build_engine(const py::array& data, size_t leaf_size, double alpha,
                                         py::handle period, py::handle machine, int64_t workers) {
  const AnyRows rows = as_rows(data);
  const size_t usual = machine.is_none() ? Settings::kFastLeafSize : pim::KdTree::kLeafSize;
  Settings settings{{leaf_size ? std::min(leaf_size, Settings::kMaxLeafSize) : usual, alpha}, {}};
  if (const auto lengths = optional_span<double>(period))
    settings.period.assign(lengths->begin(), lengths->end());
  if (machine.is_none()) {
    return without_gil([&] {
      return std::make_unique<TreeEngine>(dims_of(rows), settings, rows, settings,
                                          Workers{workers});
    });
  }
  const auto device = machine.cast<DevicePtr>();
  auto tree = device->call([&] {
    return std::make_unique<pim::KdTree>(device->machine, WideRows(rows, {workers}), settings,
                                         Workers{workers});
  });
  return std::make_unique<TreeEngine>(OnMachine<pim::KdTree>{device, std::move(tree)}, settings);
}

std::unique_ptr<TreeEngine> load_engine(const py::array& image, bool in_place, int64_t workers) {
  const std::span<const uint8_t> bytes = as_span<uint8_t>(image);
  const std::shared_ptr<void> owner = keep_alive(image);
  return without_gil([&] {
    StoredTree stored = read_image(bytes, owner);
    if (!in_place) stored.storage = stored.storage.copy(stored.storage.single(), {workers});
    const size_t dims = stored.storage.dims();
    return std::make_unique<TreeEngine>(dims, stored.settings, std::move(stored.storage),
                                        stored.settings, stored.issued, stored.points_rebuilt);
  });
}

py::array image(const TreeEngine& self, int64_t workers) {
  return to_array(self.cpu("saving, pickling or copying an index").read([&](const Tree& tree) {
    return write_image(tree, {workers});
  }));
}

py::array sphere_image(const TreeEngine& self, double radius, int64_t workers) {
  return to_array(self.cpu().read([&](const Tree& tree) {
    const Buffer<uint64_t> inner = write_image(tree, {workers});
    return write_sphere_image({radius, inner.span()},
                              Workers{workers}.threads(inner.size(), kStreamGrain));
  }));
}

// Returns the sphere's radius, and a view of the kd-tree's image.
py::tuple open_sphere_image(const py::array& image) {
  const SphereImage stored = read_sphere_image(as_span<uint8_t>(image));
  return tuple_of(stored.radius,
                  Array<uint8_t>(py::ssize_t(stored.tree.size_bytes()),
                                 reinterpret_cast<const uint8_t*>(stored.tree.data()), image));
}

py::array live_ids(const TreeEngine& self) {
  return to_array(self.inspect([](const Tree& tree) { return tree.ids({}); },
                               [](const pim::KdTree& tree) { return tree.inspect_points().ids; }));
}

py::array points_by_id(const TreeEngine& self) {
  const size_t dims = self.dims();
  Buffer<double> rows =
      self.inspect([](const Tree& tree) { return tree.data({}); },
                   [&](const pim::KdTree& tree) {
                     const Points live = tree.inspect_points();
                     Buffer<double> all(size_t(tree.issued()) * dims);
                     std::ranges::fill(all, NAN);
                     for (size_t i = 0; i < live.ids.size(); ++i)
                       std::copy_n(&live.rows[i * dims], dims, &all[size_t(live.ids[i]) * dims]);
                     return all;
                   });
  const Shape shape{py::ssize_t(rows.size() / dims), py::ssize_t(dims)};
  return to_array(std::move(rows), shape);
}

// The lows, and then the highs.
py::array bounds(const TreeEngine& self) {
  const size_t dims = self.dims();
  Buffer<double> corners(2 * dims);
  const BoxRef box{corners.data(), &corners[dims]};
  self.inspect(
      [&](const Tree& tree) {
        std::copy_n(box_of(tree.storage().root(), dims).lo, 2 * dims, box.lo);
      },
      [&](const pim::KdTree& tree) {
        const Points live = tree.inspect_points();
        box.clear(dims);
        for (size_t i = 0; i < live.ids.size(); ++i) box.include(&live.rows[i * dims], dims);
      });
  return to_array(std::move(corners));
}

py::array points_of(TreeEngine& self, const py::array& ids, int64_t workers) {
  const std::span<const Id> wanted = as_span<Id>(ids);
  return to_array(self.read(
      {workers}, [&](const Tree& tree) { return tree.points(wanted, {workers}); },
      [&](pim::KdTree& tree) { return tree.points(wanted); }));
}

py::tuple leaf_size_and_period(const TreeEngine& self) {
  const std::vector<double>& period = self.settings().period;
  Array<double> lengths(py::ssize_t(period.size()));
  std::ranges::copy(period, lengths.mutable_data());  // NumPy's own copy may give up the GIL
  return tuple_of(self.settings().balance.leaf_size, lengths);
}

py::tuple outline_of(const TreeEngine& self, bool with_points) {
  Outline o = self.cpu("the tree and indices views: the host keeps no copy of the nodes")
                  .read([&](const Tree& tree) { return outline(tree, with_points); });
  return tuple_of(to_array(std::move(o.axes)), to_array(std::move(o.splits)),
                  to_array(std::move(o.sizes)), to_array(std::move(o.rights)),
                  to_array(std::move(o.ids)), to_array(std::move(o.points)));
}

py::dict stats_of(const TreeEngine& self) {
  const Stats s = self.inspect(stats, std::mem_fn(&pim::KdTree::stats));
  const CollectorPaused paused;
  return py::dict("height"_a = s.height, "leaves"_a = s.leaves, "heavy_leaves"_a = s.heavy_leaves,
                  "tied_nodes"_a = s.tied_nodes, "nbytes"_a = s.bytes,
                  "max_imbalance"_a = s.max_imbalance, "points_rebuilt"_a = s.points_rebuilt);
}

void check_invariants(const TreeEngine& self) {
  self.inspect(validate, std::mem_fn(&pim::KdTree::validate));
}

py::list group_sizes(TreeEngine& self) {
  const std::vector<size_t> groups = self.machine().look(std::mem_fn(&pim::KdTree::groups));
  const CollectorPaused paused;
  py::list sizes;
  for (const size_t size : groups) sizes.append(size);
  return sizes;
}

}  // namespace

TreeClass bind_tree(py::module_& module) {
  TreeClass tree(module, "TreeEngine", py::module_local());
  module.def("build_tree", build_engine, "data"_a, "leaf_size"_a, "alpha"_a, "period"_a,
             "machine"_a, "workers"_a);
  module.def("load_tree", load_engine, "image"_a, "in_place"_a, "workers"_a);
  module.def("open_sphere_image", open_sphere_image, "image"_a);
  tree.def("image", image, "workers"_a)
      .def("sphere_image", sphere_image, "radius"_a, "workers"_a)
      .def("dims", &TreeEngine::dims)
      .def("size", &TreeEngine::size)
      .def_property_readonly("issued", &TreeEngine::issued)
      .def("version", &TreeEngine::version)
      .def("on_machine", &TreeEngine::on_machine)
      .def("ids", live_ids)
      .def("points_by_id", points_by_id)
      .def("bounds", bounds)
      .def("points", points_of, "ids"_a, "workers"_a)
      .def("settings", leaf_size_and_period)
      .def("outline", outline_of, "with_points"_a)
      .def("stats", stats_of)
      .def("validate", check_invariants)
      .def("groups", group_sizes);
  return tree;
}

}  // namespace pkd::python
