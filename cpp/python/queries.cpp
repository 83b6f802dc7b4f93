// Queries from points and boxes.

#include "python/bindings.hpp"
#include "search/knn.hpp"
#include "search/range.hpp"

namespace pkd::python {
namespace {

py::tuple query(const GuardedTree& self, const py::array& x, size_t k, const Array<int64_t>& ranks,
                double eps, double p, double upper_bound, size_t workers) {
  const AnyRows rows = as_any_rows(x, self.dims());
  const KnnOptions options{{p, eps, {}}, k, as_span(ranks), upper_bound};
  KnnResult result =
      self.read([&](const Tree& t) { return knn(t, rows, options, Workers{workers}); });
  return py::make_tuple(to_array(std::move(result.distances)), to_array(std::move(result.ids)));
}

}  // namespace

void bind_queries(TreeClass& tree) {
  tree.def("query", &query);
  tree.def("query_box",
           [](const GuardedTree& self, const py::array& lo, const py::array& hi, size_t workers) {
             const Boxes boxes = as_boxes(lo, hi, self.dims());
             return to_tuple(
                 self.read([&](const Tree& t) { return query_box(t, boxes, Workers{workers}); }));
           });
  tree.def("count_box",
           [](const GuardedTree& self, const py::array& lo, const py::array& hi, size_t workers) {
             const Boxes boxes = as_boxes(lo, hi, self.dims());
             return to_array(
                 self.read([&](const Tree& t) { return count_box(t, boxes, Workers{workers}); }));
           });
}

}  // namespace pkd::python
