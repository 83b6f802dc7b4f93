// Changing a kd-tree's points.

#include <stdexcept>
#include <string>

#include "base/parallel_algorithms.hpp"
#include "python/bindings.hpp"

namespace pkd::python {
namespace {

py::array insert(TreeEngine& self, py::handle given, py::handle threads) {
  Arguments read = self.arguments();
  const PointArray points = read.new_points(given);
  const Workers workers = read_workers(threads);
  const size_t count = points.size();
  // The result is made first, so that nothing can fail after the tree has changed.
  py::array ids = empty_array(py::dtype::of<Id>(), {py::ssize_t(count)});
  self.write(
      [&, out = static_cast<Id*>(ids.mutable_data())](Index& index) {
        const Id first = index.insert(WideRows(points.rows, workers), workers);
        const Uninterrupted shield;
        parallel_each(count, workers.threads(count, kStreamGrain),
                      [=](size_t i) { out[i] = first + Id(i); });
      },
      count == 1 ? 1 : kLongWork);
  self.remember(read.labels());
  return ids;
}

size_t erase(TreeEngine& self, py::handle given, py::handle threads) {
  const py::array ids = self.arguments().doomed_ids(given, self.issued());
  size_t count = 0;
  self.write([&, doomed = as_span<Id>(ids), workers = read_workers(threads)](Index& index) {
    count = index.erase(doomed, workers);
  });
  return count;
}

void move_points(TreeEngine& self, py::handle given_ids, py::handle given, py::handle threads) {
  if (PyAnySet_Check(given_ids.ptr()))
    refuse(PyExc_TypeError, "ids must be in the order of the points, and a set has none");
  Arguments read = self.arguments();
  const py::array ids = read.ids(given_ids, self.issued());
  const PointArray points = read.new_points(given);
  if (ids.ndim() > 1 || size_t(ids.size()) != points.size()) {
    refuse(PyExc_ValueError, "there must be one id for each of the %S points, but ids has shape %S",
           points.size(), shape_tuple(ids));
  }
  self.write([&, moved = as_span<Id>(ids), workers = read_workers(threads)](Index& index) {
    index.move(moved, WideRows(points.rows, workers), workers);
  });
  self.remember(read.labels());
}

py::object erase_points(TreeEngine& self, py::handle given, py::handle threads) {
  const PointArray points = self.arguments().new_points(given);
  const Workers workers = read_workers(threads);
  return delivered([&](Deliver deliver) {
    self.write([&](Index& index) {
      index.erase_points(WideRows(points.rows, workers), workers, deliver);
    });
  });
}

py::object erase_box(TreeEngine& self, py::handle lo, py::handle hi, bool outside,
                     py::handle threads) {
  const auto corners = self.arguments().corners(lo, hi);
  const Workers workers = read_workers(threads);
  if (const size_t count = corners.first.size(); count != 1)
    refuse(PyExc_ValueError, "delete_box takes one box, but lo and hi describe %S", count);
  return delivered([&](Deliver deliver) {
    self.write([&](Index& index) {
      const QueryBoxes boxes(corners.first.rows, corners.second.rows, false, {1});
      const Box box = Boxes(boxes)[0];
      for (size_t d = 0; outside && d < index.dims(); ++d) {
        if (box.lo[d] <= box.hi[d]) continue;
        throw std::invalid_argument("lo is above hi on axis " + std::to_string(d) +
                                    ", so outside=True would delete every point; swap them, or, to "
                                    "cross the edge of a periodic box, let hi exceed its length");
      }
      index.erase_box(box, outside, workers, deliver);
    });
  });
}

}  // namespace

void bind_updates(TreeClass& tree) {
  tree.def("insert", insert)
      .def("erase", erase)
      .def("move", move_points)
      .def("erase_points", erase_points)
      .def("erase_box", erase_box);
}

}  // namespace pkd::python
