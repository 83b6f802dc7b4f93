// What the kd-tree and the R-tree bind alike.

#include "python/bindings.hpp"

namespace pkd::python {
namespace {

// Returns search(index, boxes, workers), and whether there was only one box. To an R-tree, a box of
// nothing but NaN is an empty geometry.
template <class Engine, class Search>
auto search_boxes(const Engine& self, py::handle lo, py::handle hi, py::handle threads,
                  Search search) {
  const auto corners = self.arguments().corners(lo, hi);
  const Workers workers = read_workers(threads);
  const auto run = [&](const BoxIndex& index) {
    const QueryBoxes boxes(corners.first.rows, corners.second.rows,
                           std::is_same_v<Engine, RTreeEngine>, workers);
    return (index.*search)(boxes, workers);
  };
  return std::pair(self.read(run), corners.first.array.ndim() == 1);
}

template <class Engine>
void bind_common(py::class_<Engine>& engine) {
  engine.def("dims", &Engine::dims)
      .def("size", &Engine::size)
      .def_property("labels", &Engine::labels, &Engine::remember)
      .def("query_box",
           [](const Engine& self, py::handle lo, py::handle hi, py::handle workers) {
             Hits hits = search_boxes(self, lo, hi, workers, &BoxIndex::query_box).first;
             return to_tuple(std::move(hits), self.issued());
           })
      .def("count_box", [](const Engine& self, py::handle lo, py::handle hi, py::handle workers) {
        auto [counts, single] = search_boxes(self, lo, hi, workers, &BoxIndex::count_box);
        return single ? py::object(py::int_(counts[0])) : to_array(std::move(counts));
      });
}

}  // namespace

py::tuple nearest_result(const PointArray& x, const KnnOptions& options, bool numpy_id,
                         FunctionRef<void(double*, Id*)> search) {
  const bool column_axis = options.k > 1 || !options.ranks.empty();
  if (x.array.ndim() == 1 && !column_axis) {
    double distance = 0;
    Id id = 0;
    search(&distance, &id);
    return tuple_of(distance, numpy_id ? py::cast(py::make_scalar(id)) : py::int_(id));
  }
  require_memory(16 * double(x.size()) * double(options.columns()));
  Shape shape = leading_shape(x.array);
  if (column_axis) shape.push_back(py::ssize_t(options.columns()));
  py::array distances = empty_array(py::dtype::of<double>(), shape);
  py::array ids = empty_array(py::dtype::of<Id>(), std::move(shape));
  search(static_cast<double*>(distances.mutable_data()), static_cast<Id*>(ids.mutable_data()));
  return tuple_of(distances, ids);
}

void bind_shared_queries(TreeClass& tree, RTreeClass& rtree) {
  bind_common(tree);
  bind_common(rtree);
}

}  // namespace pkd::python
