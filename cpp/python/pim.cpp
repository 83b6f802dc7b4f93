// The simulated machine and the indexes on it. The Python layer runs one call at a time.

#include "pim/rtree.hpp"
#include "pim/tree.hpp"
#include "python/bindings.hpp"

namespace pkd::python {
namespace {

template <class Index, class F>
auto run(Index& index, size_t workers, const F& f) {
  refuse_reentry();
  index.set_workers(Workers{workers});
  return without_gil(f);
}

template <class Values>
Array<int64_t> copy_of(const Values& values) {
  Array<int64_t> array(py::ssize_t(values.size()));
  std::ranges::transform(values, array.mutable_data(), [](size_t value) { return int64_t(value); });
  return array;
}

py::tuple ids_and_rows(pim::Points points) {
  return py::make_tuple(to_array(std::move(points.ids)), to_array(std::move(points.rows)));
}

void bind_machine(py::module_& module) {
  py::class_<pim::Machine, MachinePtr>(module, "Machine", py::module_local())
      .def(py::init([](size_t modules, size_t words, bool subtree, size_t cached_groups,
                       bool push_pull, bool exact_counters, uint64_t seed) {
        return std::make_shared<pim::Machine>(
            pim::Config{modules, words, subtree, cached_groups, push_pull, exact_counters, seed});
      }))
      .def("words_stored", [](const pim::Machine& self) { return copy_of(self.words_stored); })
      .def("total", [](const pim::Machine& self) {
        const pim::Cost& c = self.total;
        return py::make_tuple(c.rounds, c.communication_time, c.pim_time, c.cpu_work,
                              copy_of(c.module_words), copy_of(c.module_work));
      });
}

template <class Index>
void bind_shared(py::class_<Index>& index) {
  index.def("dims", &Index::dims).def("size", &Index::size);
  index.def("query_box", [](Index& self, const py::array& lo, const py::array& hi, size_t workers) {
    const Boxes boxes = as_boxes(lo, hi, self.dims());
    return to_tuple(run(self, workers, [&] { return self.query_box(boxes); }));
  });
  index.def("count_box", [](Index& self, const py::array& lo, const py::array& hi, size_t workers) {
    const Boxes boxes = as_boxes(lo, hi, self.dims());
    return to_array(run(self, workers, [&] { return self.count_box(boxes); }));
  });
}

void bind_updates(py::class_<pim::KdTree>& tree) {
  tree.def("insert", [](pim::KdTree& self, const py::array& points, size_t workers) {
    const Rows<double> rows = as_rows<double>(points, self.dims());
    return run(self, workers, [&] { return self.insert(rows); });
  });
  tree.def("erase", [](pim::KdTree& self, const Array<Id>& ids, size_t workers) {
    return run(self, workers, [&] { return self.erase(as_span(ids)); });
  });
  tree.def("erase_points", [](pim::KdTree& self, const py::array& points, size_t workers) {
    const Rows<double> rows = as_rows<double>(points, self.dims());
    return delivered(
        [&](Deliver deliver) { run(self, workers, [&] { self.erase_points(rows, deliver); }); });
  });
  tree.def(
      "erase_box", [](pim::KdTree& self, const py::array& lo, const py::array& hi, size_t workers) {
        const Box box = as_boxes(lo, hi, self.dims())[0];
        return delivered(
            [&](Deliver deliver) { run(self, workers, [&] { self.erase_box(box, deliver); }); });
      });
}

void bind_searches(py::class_<pim::KdTree>& tree) {
  tree.def("leaf_search", [](pim::KdTree& self, const py::array& x, size_t workers) {
    const Rows<double> rows = as_rows<double>(x, self.dims());
    return to_array(run(self, workers, [&] { return self.leaf_search(rows); }));
  });
  tree.def("query", [](pim::KdTree& self, const py::array& x, size_t k, const Array<int64_t>& ranks,
                       double eps, double p, double upper_bound, size_t workers) {
    const Rows<double> rows = as_rows<double>(x, self.dims());
    const KnnOptions options{{p, eps, {}}, k, as_span(ranks), upper_bound};
    return to_tuple(run(self, workers, [&] { return self.knn(rows, options); }));
  });
  tree.def("query_radius", [](pim::KdTree& self, const py::array& x, const Array<double>& radii,
                              double p, bool distances, bool sort, size_t most, size_t workers) {
    const Rows<double> rows = as_rows<double>(x, self.dims());
    const RadiusOptions options{{p, 0, {}},
                                as_span(radii),
                                sort ? HitOrder::kByDistance : HitOrder::kById,
                                most,
                                {distances}};
    return to_tuple(run(self, workers, [&] { return self.query_radius(rows, options); }));
  });
  tree.def("count_radius", [](pim::KdTree& self, const py::array& x, const Array<double>& radii,
                              double p, size_t workers) {
    const Rows<double> rows = as_rows<double>(x, self.dims());
    const RadiusOptions options{{p, 0, {}}, as_span(radii)};
    return to_array(run(self, workers, [&] { return self.count_radius(rows, options); }));
  });
}

}  // namespace

void bind_pim(py::module_& module) {
  bind_machine(module);
  module.attr("pim_leafsize") = pim::KdTree::kLeafSize;

  py::class_<pim::KdTree> tree(module, "PimTree", py::module_local());
  tree.def(py::init([](const MachinePtr& machine, const py::array& data, size_t leaf_size,
                       double alpha, const Array<double>& period, size_t workers) {
    const Rows<double> rows = as_rows<double>(data, size_t(data.shape(1)));
    const Settings settings = as_settings(leaf_size, alpha, period);
    return without_gil(
        [&] { return std::make_unique<pim::KdTree>(machine, rows, settings, Workers{workers}); });
  }));
  tree.def("issued", &pim::KdTree::issued).def("version", &pim::KdTree::version);
  tree.def("validate", &pim::KdTree::validate, py::call_guard<py::gil_scoped_release>());
  tree.def("stats", [](const pim::KdTree& self) {
    return to_dict(without_gil([&] { return self.stats(); }));
  });
  tree.def("inspect_points", [](const pim::KdTree& self) {
    return ids_and_rows(without_gil([&] { return self.inspect_points(); }));
  });
  tree.def("download", [](pim::KdTree& self, size_t workers) {
    return ids_and_rows(run(self, workers, [&] { return self.download(); }));
  });
  tree.def("points", [](pim::KdTree& self, const Array<Id>& ids, size_t workers) {
    return to_array(run(self, workers, [&] { return self.points(as_span(ids)); }));
  });
  bind_shared(tree);
  bind_updates(tree);
  bind_searches(tree);

  py::class_<pim::RTree> boxes(module, "PimRTree", py::module_local());
  boxes.def(py::init(
      [](const MachinePtr& machine, const py::array& lo, const py::object& hi, size_t workers) {
        const Boxes stored = as_stored_boxes(lo, hi);
        return without_gil([&, joined = hi.is_none()] {
          return std::make_unique<pim::RTree>(machine, stored, joined, Workers{workers});
        });
      }));
  bind_shared(boxes);
}

}  // namespace pkd::python
