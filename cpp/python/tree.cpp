// Construction, updates and inspection of a kd-tree.

#include "python/bindings.hpp"
#include "python/device.hpp"

namespace pkd::python {
namespace {

using namespace py::literals;

std::unique_ptr<TreeEngine> construct(const py::array& data, size_t leaf_size, double alpha,
                                      const Array<double>& period, const DevicePtr& device,
                                      size_t workers) {
  const AnyRows rows = as_any_rows(data, size_t(data.shape(1)));
  const Settings settings{{std::min(leaf_size, Settings::kMaxLeafSize), alpha},
                          {period.data(), period.data() + period.size()}};
  return device ? pim_tree(device, rows, settings, {workers}) : cpu_tree(rows, settings, {workers});
}

void bind_updates(TreeClass& tree) {
  tree.def("insert", [](TreeEngine& self, const py::array& points, size_t workers) {
    return self.insert(as_rows<double>(points, self.dims()), {workers});
  });
  tree.def("erase", [](TreeEngine& self, const Array<Id>& ids, size_t workers) {
    return self.erase(as_span(ids), {workers});
  });
  tree.def("erase_points", [](TreeEngine& self, const py::array& points, size_t workers) {
    const Rows<double> rows = as_rows<double>(points, self.dims());
    return delivered([&](Deliver deliver) { self.erase_points(rows, {workers}, deliver); });
  });
  tree.def("erase_box",
           [](TreeEngine& self, const py::array& lo, const py::array& hi, size_t workers) {
             const Box box = as_boxes(lo, hi, self.dims())[0];
             return delivered([&](Deliver deliver) { self.erase_box(box, {workers}, deliver); });
           });
}

void bind_contents(TreeClass& tree) {
  tree.def("on_machine", &TreeEngine::on_machine);
  tree.def("issued", &TreeEngine::issued).def("version", &TreeEngine::version);
  tree.def("ids", [](TreeEngine& self) { return to_array(self.ids()); });
  tree.def("data", [](TreeEngine& self) { return to_array(self.data()); });
  tree.def("bounds", [](TreeEngine& self) { return to_array(self.bounds()); });
  tree.def("points", [](TreeEngine& self, const Array<Id>& ids, size_t workers) {
    return to_array(self.points(as_span(ids), {workers}));
  });
}

void bind_inspection(TreeClass& tree) {
  tree.def("settings", [](const TreeEngine& self) {
    const Settings& s = self.settings();
    return py::make_tuple(s.balance.leaf_size,
                          Array<double>(py::ssize_t(s.period.size()), s.period.data()));
  });
  tree.def("outline", [](TreeEngine& self, bool with_points) {
    Outline o = self.outline(with_points);
    return py::make_tuple(to_array(std::move(o.axes)), to_array(std::move(o.splits)),
                          to_array(std::move(o.sizes)), to_array(std::move(o.rights)),
                          to_array(std::move(o.ids)), to_array(std::move(o.points)));
  });
  tree.def("validate", &TreeEngine::validate);
  tree.def("stats", [](TreeEngine& self) {
    const Stats s = self.stats();
    return py::dict("height"_a = s.height, "leaves"_a = s.leaves, "heavy_leaves"_a = s.heavy_leaves,
                    "tied_nodes"_a = s.tied_nodes, "nbytes"_a = s.bytes,
                    "max_imbalance"_a = s.max_imbalance, "points_rebuilt"_a = s.points_rebuilt);
  });
  tree.def("leaf_search", [](TreeEngine& self, const py::array& x, size_t workers) {
    return to_array(leaf_search(self, as_any_rows(x, self.dims()), {workers}));
  });
}

}  // namespace

TreeClass bind_tree(py::module_& module) {
  TreeClass tree(module, "TreeEngine", py::module_local());
  module.def("build_tree", &construct);
  module.def("load_tree", [](const Array<uint8_t>& image, bool in_place, size_t workers) {
    return load_tree(image, in_place, {workers});
  });
  bind_updates(tree);
  bind_contents(tree);
  bind_inspection(tree);
  return tree;
}

}  // namespace pkd::python
