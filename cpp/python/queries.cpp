// Queries from points.

#include "python/bindings.hpp"
#include "python/lists.hpp"
#include "python/methods.hpp"

namespace pkd::python {
namespace {

Strategy read_strategy(Arguments& read, py::handle name) {
  constexpr const char* kNames[] = {"auto", "tree", "cooperative", "scan"};
  for (uint8_t i = 0; i < std::size(kNames) && PyUnicode_Check(name.ptr()); ++i) {
    if (PyUnicode_CompareWithASCIIString(name.ptr(), kNames[i]) == 0) return Strategy{i};
  }
  read.require(false);
  return {};
}

// (k, eps, p, distance_upper_bound, mask, strategy), where k may be an array of ranks.
KnnOptions read_knn_options(Arguments& read, Given<6> given) {
  KnnOptions options{{read.number(given[2], 1), read.number(given[1], 0), read.mask(given[4])},
                     1,
                     {},
                     read.number(given[3]),
                     read_strategy(read, given[5])};
  if (PyLong_CheckExact(given[0])) {
    options.k = read.count(given[0]);
    return options;
  }
  options.ranks = read.array<int64_t>(given[0]);
  read.require(!options.ranks.empty() && py::detail::array_proxy(given[0])->nd == 1 &&
               std::ranges::min(options.ranks) >= 1 &&
               std::ranges::max(options.ranks) <= int64_t{1} << 62);
  if (!read.declined()) options.k = size_t(std::ranges::max(options.ranks));
  return options;
}

// (x, the options, workers, whether a lone id is a NumPy integer, the sphere's radius or 0)
py::object query(BoxEngine& self, Given<10> given) {
  Arguments read;
  const Shaped x = read.points(given[0], self.dims());
  KnnOptions options = read_knn_options(read, given.subspan<1, 6>());
  const Workers workers = read.workers(given[7]);
  options.sphere = read.number(given[9]);
  if (read.declined()) return py::none();

  const bool column_axis = options.k > 1 || !options.ranks.empty();
  if (x.shape.empty() && !column_axis) {
    double distance = 0;
    Id id = 0;
    self.knn(x.rows, options, &distance, &id, workers);
    return py::make_tuple(distance,
                          given[8] == Py_True ? py::cast(py::make_scalar(id)) : py::int_(id));
  }
  require_memory(16 * double(row_count(x.rows)) * double(options.columns()));
  py::ssize_t sizes[kMostAxes];
  *std::ranges::copy(x.shape, sizes).out = py::ssize_t(options.columns());
  const std::span shape(sizes, x.shape.size() + column_axis);
  const py::object distances = empty_array<double>(shape);
  const py::object ids = empty_array<Id>(shape);
  self.knn(x.rows, options, data_of<double>(distances), data_of<Id>(ids), workers);
  return py::make_tuple(distances, ids);
}

// (the options, workers)
py::object query_self(TreeEngine& self, Given<7> given) {
  Arguments read;
  const KnnOptions options = read_knn_options(read, given.first<6>());
  const Workers workers = read.workers(given[6]);
  if (read.declined()) return py::none();
  KnnResult result = self.knn_self(options, workers);
  const py::ssize_t shape[] = {py::ssize_t(result.ids.size() / options.columns()),
                               py::ssize_t(options.columns())};
  return py::make_tuple(to_array(std::move(result.distances), shape),
                        to_array(std::move(result.ids), shape));
}

// (x, r, p, return_distance, sort, max_neighbors, mask, workers, the sphere's radius or 0)
py::object query_radius(BoxEngine& self, Given<9> given) {
  Arguments read;
  const Shaped x = read.points(given[0], self.dims());
  const RadiusOptions options{
      {read.number(given[2], kLeastPower), 0, read.mask(given[6]), read.number(given[8])},
      read.radii(given[1], x),
      read.flag(given[4]) ? HitOrder::kByDistance : HitOrder::kAny,
      given[5] == Py_None ? SIZE_MAX : read.count(given[5]),
      {read.flag(given[3])}};
  const Workers workers = read.workers(given[7]);
  if (read.declined()) return py::none();
  Hits hits = self.query_radius(x.rows, options, workers);
  return to_tuple(std::move(hits), self.issued());
}

// (x, r, p, eps, workers, return_length)
py::object query_ball_point(TreeEngine& self, Given<6> given) {
  Arguments read;
  const Shaped x = read.points(given[0], self.dims());
  const RadiusOptions options{{read.number(given[2], kLeastPower), 0, {}},
                              read.radii(given[1], x),
                              HitOrder::kById,
                              SIZE_MAX,
                              {false, kListBytesPerHit}};
  read.number(given[3], 0);
  const Workers workers = read.workers(given[4]);
  const bool lengths = read.flag(given[5]);
  if (read.declined()) return py::none();
  if (lengths) {
    Buffer<int64_t> counts = self.count_radius(x.rows, options, workers);
    return x.shape.empty() ? py::cast(py::make_scalar(counts[0]))
                           : to_array(std::move(counts), x.shape);
  }
  const py::list lists =
      to_lists(self.query_radius(x.rows, options, workers), {}, row_count(x.rows));
  return x.shape.empty() ? py::object(lists[0]) : to_object_array(lists, x.shape);
}

}  // namespace

void bind_queries(py::handle boxes, TreeClass& tree) {
  add_method<query>(boxes, "query");
  add_method<query_self>(tree, "query_self");
  add_method<query_radius>(boxes, "query_radius");
  add_method<query_ball_point>(tree, "query_ball_point");
  tree.def("log_kernel_sums",
           [](TreeEngine& self, const py::array& x, uint8_t kernel, double bandwidth, double p,
              double log_absolute, double relative, const Array<double>& weights,
              double total_weight, const Array<double>& nearest, Workers workers) {
             const DensityOptions options{Kernel{kernel}, bandwidth,       p,
                                          log_absolute,   relative,        as_span(weights),
                                          total_weight,   as_span(nearest)};
             return to_array(self.log_kernel_sums(as_any_rows(x, self.dims()), options, workers));
           });
}

}  // namespace pkd::python
