// Construction, updates and inspection of a kd-tree.

#include "pim/kdtree/tree.hpp"
#include "python/bindings.hpp"
#include "python/device.hpp"
#include "python/methods.hpp"
#include "search/leaf_scan.hpp"

namespace pkd::python {
namespace {

using namespace py::literals;

// (data, leafsize, alpha, period or None, machine or None, workers, whether `data` may stand for
// the points)
py::object construct(py::handle data, py::handle leaf_size, py::handle alpha, py::handle period,
                     py::handle machine, py::handle threads, bool share_data) {
  constexpr size_t kFastLeafSize = Block::kCapacity;  // one leaf is one bit mask of candidates
  const auto* array = plain_array<double>(data);
  if (!array) array = plain_array<float>(data);
  if (!array || array->nd != 2 || array->dimensions[1] == 0 ||
      size_t(array->dimensions[1]) > kMaxDims)
    return py::none();
  Arguments read;
  const AnyRows rows = read.points(data, size_t(array->dimensions[1])).rows;
  const size_t usual = machine.is_none() ? kFastLeafSize : pim::KdTree::kLeafSize;
  Settings settings{
      {leaf_size.is_none() ? usual : std::min(read.count(leaf_size), Settings::kMaxLeafSize),
       read.number(alpha, 0)},
      {}};
  const Workers workers = read.workers(threads);
  if (read.declined() || settings.balance.alpha > 0.5) return py::none();
  if (!period.is_none()) {
    const std::span<const double> lengths = read.array<double>(period);
    settings.period.assign(lengths.begin(), lengths.end());
  }
  std::unique_ptr<TreeEngine> engine =
      machine.is_none() ? cpu_tree(rows, settings, workers)
                        : pim_tree(machine.cast<DevicePtr>(), rows, settings, workers);
  if (share_data && std::holds_alternative<Rows<double>>(rows))
    engine->known_data = py::reinterpret_borrow<py::object>(data);
  return py::cast(std::move(engine));
}

// Without a GIL, threads could otherwise race on the array's reference count.
void keep_data(TreeEngine& self, py::object data, uint64_t version) {
  const py::scoped_critical_section alone(descriptor<double>());
  std::swap(self.known_data, data);
  self.known_version = version;
}

py::object assemble_data(TreeEngine& self) {
  Buffer<double> rows = self.data();
  const py::ssize_t shape[] = {py::ssize_t(rows.size() / self.dims()), py::ssize_t(self.dims())};
  return to_array(std::move(rows), shape);
}

py::object get_data(TreeEngine& self) {
  const uint64_t version = self.version();
  {
    const py::scoped_critical_section alone(descriptor<double>());
    if (self.known_data && self.known_version == version) return self.known_data;
  }
  py::object data = assemble_data(self);
  py::detail::array_proxy(data.ptr())->flags &= ~py::detail::npy_api::NPY_ARRAY_WRITEABLE_;
  keep_data(self, data, version);
  return data;
}

py::object get_issued(TreeEngine& self) { return py::int_(self.issued()); }

// Only frees memory: the version decides what is stale.
py::object updated(TreeEngine& self, py::object result) {
  if (self.known_version != self.version()) keep_data(self, {}, 0);
  return result;
}

// (points, workers)
py::object insert(TreeEngine& self, Given<2> given) {
  Arguments read;
  const Shaped points = read.batch(given[0], self.dims());
  const Workers workers = read.workers(given[1]);
  if (read.declined()) return py::none();
  const auto count = py::ssize_t(row_count(points.rows));
  py::object ids = empty_array<Id>({&count, 1});  // made first, so that nothing can fail after
  std::iota(data_of<Id>(ids), data_of<Id>(ids) + count,
            self.insert(std::get<Rows<double>>(points.rows), workers));
  return updated(self, std::move(ids));
}

// (ids, workers)
py::object erase(TreeEngine& self, Given<2> given) {
  Arguments read;
  Id one = 0;
  int overflow = 0;
  std::span<const Id> ids(&one, 1);
  if (PyLong_CheckExact(given[0])) {
    one = PyLong_AsLongLongAndOverflow(given[0], &overflow);
  } else {
    ids = read.array<Id>(given[0]);
  }
  const Workers workers = read.workers(given[1]);
  if (read.declined() || overflow) return py::none();
  return updated(self, py::int_(self.erase(ids, workers)));
}

// (ids, points, workers)
py::object move(TreeEngine& self, Given<3> given) {
  Arguments read;
  const std::span<const Id> ids = read.array<Id>(given[0]);
  const Shaped points = read.batch(given[1], self.dims());
  const Workers workers = read.workers(given[2]);
  if (read.declined() || py::detail::array_proxy(given[0])->nd != 1 ||
      ids.size() != row_count(points.rows))
    return py::none();
  self.move(ids, std::get<Rows<double>>(points.rows), workers);
  return updated(self, py::bool_(true));
}

// (points, workers)
py::object erase_points(TreeEngine& self, Given<2> given) {
  Arguments read;
  const Shaped points = read.batch(given[0], self.dims());
  const Workers workers = read.workers(given[1]);
  if (read.declined()) return py::none();
  return updated(self, delivered([&](Deliver deliver) {
                   self.erase_points(std::get<Rows<double>>(points.rows), workers, deliver);
                 }));
}

void bind_updates(TreeClass& tree) {
  add_method<insert>(tree, "insert");
  add_method<erase>(tree, "erase");
  add_method<move>(tree, "move");
  add_method<erase_points>(tree, "erase_points");
  tree.def("erase_box",
           [](TreeEngine& self, const py::array& lo, const py::array& hi, Workers workers) {
             const Box box = as_boxes(lo, hi, self.dims())[0];
             return updated(
                 self, delivered([&](Deliver deliver) { self.erase_box(box, workers, deliver); }));
           });
}

void bind_contents(TreeClass& tree) {
  tree.def("on_machine", &TreeEngine::on_machine);
  add_attribute<TreeEngine, get_issued>(tree, "issued");
  add_attribute<TreeEngine, get_data>(tree, "data");
  tree.def("version", &TreeEngine::version);
  tree.def("ids", [](TreeEngine& self) { return to_array(self.ids()); });
  // As `data`, but the tree does not keep it.
  tree.def("points_by_id", &assemble_data);
  tree.def("bounds", [](TreeEngine& self) { return to_array(self.bounds()); });
  tree.def("points", [](TreeEngine& self, const Array<Id>& ids, Workers workers) {
    return to_array(self.points(as_span(ids), workers));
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
  tree.def("groups", [](TreeEngine& self) {
    py::list sizes;
    for (const size_t size : groups(self)) sizes.append(size);
    return sizes;
  });
  tree.def("leaf_search", [](TreeEngine& self, const py::array& x, Workers workers) {
    return to_array(leaf_search(self, as_any_rows(x, self.dims()), workers));
  });
}

}  // namespace

TreeClass bind_tree(py::module_& module) {
  TreeClass tree(module, "TreeEngine", py::module_local());
  module.def("build_tree", &construct);
  module.def("load_tree", [](const Array<uint8_t>& image, bool in_place, Workers workers) {
    return load_tree(image, in_place, workers);
  });
  bind_updates(tree);
  bind_contents(tree);
  bind_inspection(tree);
  return tree;
}

}  // namespace pkd::python
