// Construction, updates and inspection of a kd-tree.

#include "kdtree/inspect.hpp"
#include "kdtree/stored.hpp"
#include "python/bindings.hpp"

namespace pkd::python {
namespace {

using namespace py::literals;

std::unique_ptr<GuardedTree> construct(const py::array& data, size_t leaf_size, double alpha,
                                       const Array<double>& period, size_t workers) {
  const AnyRows rows = as_any_rows(data, size_t(data.shape(1)));
  const Settings settings = as_settings(leaf_size, alpha, period);
  return without_gil([&] {
    return std::make_unique<GuardedTree>(std::in_place, rows, settings, Workers{workers});
  });
}

std::unique_ptr<GuardedTree> load(const Array<uint8_t>& image, bool in_place, size_t workers) {
  const std::span<const uint8_t> bytes = as_span(image);
  const std::shared_ptr<void> owner = share(image);
  return without_gil([&] {
    StoredTree stored = read_image(bytes, owner);
    if (!in_place) stored.storage = stored.storage.copy(stored.storage.single(), Workers{workers});
    return std::make_unique<GuardedTree>(std::in_place, std::move(stored.storage),
                                         std::move(stored.settings), stored.issued,
                                         stored.points_rebuilt);
  });
}

void bind_updates(TreeClass& tree) {
  tree.def("insert", [](GuardedTree& self, const py::array& points, size_t workers) {
    const Rows<double> rows = as_rows<double>(points, self.dims());
    return self.write([&](Tree& t) { return t.insert(rows, Workers{workers}); });
  });
  tree.def("erase", [](GuardedTree& self, const Array<Id>& ids, size_t workers) {
    return self.write(
        [&, doomed = as_span(ids)](Tree& t) { return t.erase(doomed, Workers{workers}); });
  });
  tree.def("erase_points", [](GuardedTree& self, const py::array& points, size_t workers) {
    const Rows<double> rows = as_rows<double>(points, self.dims());
    return delivered([&](Deliver deliver) {
      self.write([&](Tree& t) { t.erase_points(rows, Workers{workers}, deliver); });
    });
  });
  tree.def("erase_box",
           [](GuardedTree& self, const py::array& lo, const py::array& hi, size_t workers) {
             const Box box = as_boxes(lo, hi, self.dims())[0];
             return delivered([&](Deliver deliver) {
               self.write([&](Tree& t) { t.erase_box(box, Workers{workers}, deliver); });
             });
           });
}

void bind_contents(TreeClass& tree) {
  tree.def("dims", &GuardedTree::dims);
  tree.def("size", [](const GuardedTree& self) { return self.read(std::mem_fn(&Tree::size)); });
  tree.def("issued", [](const GuardedTree& self) { return self.read(std::mem_fn(&Tree::issued)); });
  tree.def("version",
           [](const GuardedTree& self) { return self.read(std::mem_fn(&Tree::version)); });
  tree.def("ids", [](const GuardedTree& self) {
    return to_array(self.read([](const Tree& t) { return t.ids(Workers{}); }));
  });
  tree.def("data", [](const GuardedTree& self) {
    return to_array(self.read([](const Tree& t) { return t.data(Workers{}); }));
  });
  tree.def("points", [](const GuardedTree& self, const Array<Id>& ids, size_t workers) {
    return to_array(self.read(
        [&, wanted = as_span(ids)](const Tree& t) { return t.points(wanted, Workers{workers}); }));
  });
  tree.def("bounds", [](const GuardedTree& self) {
    return to_array(self.read([](const Tree& t) {
      Buffer<double> corners(2 * t.dims());
      std::copy_n(t.storage().box(t.storage().root()).lo, corners.size(), corners.data());
      return corners;
    }));
  });
}

void bind_inspection(TreeClass& tree) {
  tree.def("settings", [](const GuardedTree& self) {
    const Settings s = self.read([](const Tree& t) { return t.settings(); });
    return py::make_tuple(s.balance.leaf_size,
                          Array<double>(py::ssize_t(s.period.size()), s.period.data()));
  });
  tree.def("outline", [](const GuardedTree& self, bool with_points) {
    Outline o = self.read([&](const Tree& t) { return outline(t, with_points); });
    return py::make_tuple(to_array(std::move(o.axes)), to_array(std::move(o.splits)),
                          to_array(std::move(o.sizes)), to_array(std::move(o.rights)),
                          to_array(std::move(o.ids)), to_array(std::move(o.points)));
  });
  tree.def("validate",
           [](const GuardedTree& self) { self.read([](const Tree& t) { validate(t); }); });
  tree.def("stats", [](const GuardedTree& self) {
    return to_dict(self.read([](const Tree& t) { return stats(t); }));
  });
}

}  // namespace

Settings as_settings(size_t leaf_size, double alpha, const Array<double>& period) {
  return {{std::min(leaf_size, Settings::kMaxLeafSize), alpha},
          {period.data(), period.data() + period.size()}};
}

py::dict to_dict(const Stats& s) {
  return py::dict("height"_a = s.height, "leaves"_a = s.leaves, "heavy_leaves"_a = s.heavy_leaves,
                  "tied_nodes"_a = s.tied_nodes, "nbytes"_a = s.bytes,
                  "max_imbalance"_a = s.max_imbalance, "points_rebuilt"_a = s.points_rebuilt);
}

TreeClass bind_tree(py::module_& module) {
  // Local, so that engines for two instruction sets can be loaded together.
  TreeClass tree(module, "Tree", py::module_local());
  tree.def(py::init(&construct));
  tree.def_static("load", &load);
  tree.def("image", [](const GuardedTree& self, size_t workers) {
    return to_array(self.read([&](const Tree& t) { return write_image(t, Workers{workers}); }));
  });
  bind_updates(tree);
  bind_contents(tree);
  bind_inspection(tree);
  return tree;
}

}  // namespace pkd::python
