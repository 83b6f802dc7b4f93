// A kd-tree's queries from points.

#include "python/bindings.hpp"
#include "python/lists.hpp"
#include "search/axes/principal_axes.hpp"
#include "search/range/kernel_density.hpp"
#include "search/sampling/sampling.hpp"

namespace pkd::python {
namespace {

KnnOptions nearest_options(Arguments& read, py::handle k, py::handle eps, py::handle p,
                           py::handle upper_bound, py::handle mask, py::handle strategy) {
  KnnOptions options = read.nearest(read.search(p, mask, /*needs_norm=*/true), k, upper_bound);
  options.eps = read_not_negative(eps, "eps");
  options.strategy = read_strategy(strategy);
  return options;
}

// A mask or a scan can make even one query take long.
size_t work_of(const PointArray& queries, const SearchOptions& options, size_t k = 1) {
  const bool plain = !options.mask && options.strategy == Strategy::kAuto && is_brief(k);
  return plain ? queries.size() * k : kLongWork;
}

py::tuple query(const TreeEngine& self, py::handle x, py::handle k, py::handle eps, py::handle p,
                py::handle upper_bound, py::handle threads, py::handle mask, py::handle strategy,
                bool numpy_id) {
  Arguments read = self.arguments();
  if (k.is_none()) read.nearest({}, k, upper_bound);  // as in SciPy, it is refused before x is read
  const PointArray queries = read.queries(x);
  const KnnOptions options = nearest_options(read, k, eps, p, upper_bound, mask, strategy);
  const Workers workers = read_workers(threads);
  return nearest_result(queries, options, numpy_id, [&](double* distances, Id* ids) {
    self.read(
        [&](const Index& index) { index.knn(queries.rows, options, distances, ids, workers); },
        work_of(queries, options, options.k));
  });
}

py::tuple query_self(const TreeEngine& self, py::handle k, py::handle eps, py::handle p,
                     py::handle upper_bound, py::handle threads, py::handle mask,
                     py::handle strategy) {
  Arguments read = self.arguments();
  const KnnOptions options = nearest_options(read, k, eps, p, upper_bound, mask, strategy);
  const Workers workers = read_workers(threads);
  KnnResult found = self.read([&](const Index& index) { return index.knn_self(options, workers); });
  const Shape shape{py::ssize_t(found.ids.size() / options.columns()),
                    py::ssize_t(options.columns())};
  return tuple_of(to_array(std::move(found.distances), shape),
                  to_array(std::move(found.ids), shape));
}

py::tuple radius_hits(const TreeEngine& self, py::handle x, py::handle r, py::handle p,
                      bool return_distance, bool sort, py::handle max_neighbors, py::handle mask,
                      py::handle threads) {
  Arguments read = self.arguments();
  const PointArray queries = read.queries(x);
  const Radii radii = read.radii(r, queries);
  RadiusOptions options{read.search(p, mask), radii, sort ? HitOrder::kByDistance : HitOrder::kAny};
  if (!max_neighbors.is_none()) options.most = read_positive(max_neighbors, "max_neighbors");
  options.format.distances = return_distance;
  const Workers workers = read_workers(threads);
  Hits hits = self.read(
      [&](const Index& index) { return index.query_radius(queries.rows, options, workers); },
      work_of(queries, options));
  return to_tuple(std::move(hits), self.issued());
}

py::object radius_counts(const TreeEngine& self, py::handle x, py::handle r, py::handle p,
                         py::handle mask, py::handle threads) {
  Arguments read = self.arguments();
  const PointArray queries = read.queries(x);
  const Radii radii = read.radii(r, queries);
  const RadiusOptions options{read.search(p, mask), radii};
  const Workers workers = read_workers(threads);
  Buffer<int64_t> counts = self.read(
      [&](const Index& index) { return index.count_radius(queries.rows, options, workers); },
      work_of(queries, options));
  if (queries.array.ndim() == 1) return py::int_(counts[0]);
  return to_array(std::move(counts), leading_shape(queries.array));
}

// The search is exact, which meets the guarantee of any eps.
py::object ball_points(const TreeEngine& self, py::handle x, py::handle r, py::handle p,
                       py::handle eps, py::handle threads, bool only_counts) {
  Arguments read = self.arguments();
  const PointArray queries = read.queries(x);
  const Radii radii = read.radii(r, queries, /*allow_nan=*/true);
  read_not_negative(eps, "eps");
  const RadiusOptions options{
      read.search(p, Py_None), radii, HitOrder::kById, SIZE_MAX, {.extra_bytes = kListBytesPerHit}};
  const Workers workers = read_workers(threads);
  const auto search = [&](auto method) {
    return self.read(
        [&](const Index& index) { return (index.*method)(queries.rows, options, workers); },
        work_of(queries, options));
  };
  const bool single = queries.array.ndim() == 1;
  if (only_counts) {
    Buffer<int64_t> counts = search(&Index::count_radius);
    return single ? py::cast(py::make_scalar(counts[0]))
                  : to_array(std::move(counts), leading_shape(queries.array));
  }
  const py::list lists = to_lists(search(&Index::query_radius), {}, queries.size());
  return single ? py::object(lists[0]) : to_object_array(lists, leading_shape(queries.array));
}

py::array kernel_sums(const TreeEngine& self, const py::array& x, uint8_t kernel, double bandwidth,
                      py::handle p, Chords chords, double log_absolute, double relative,
                      const Array<double>& weights, double total_weight,
                      const Array<double>& nearest, int64_t workers) {
  const AnyRows queries = as_rows(x, self.dims());
  const DensityOptions options{Kernel{kernel},
                               bandwidth,
                               read_norm(p, self.dims()),
                               chords,
                               log_absolute,
                               relative,
                               as_span<double>(weights),
                               total_weight,
                               as_span<double>(nearest)};
  return to_array(self.read([&](const Index& index) {
    return log_kernel_sums(index.tree("kernel densities"), queries, options, {workers});
  }));
}

// Without `x`, the queries are the tree's points.
py::tuple axes_of(const TreeEngine& self, py::handle x, py::handle k, py::handle r,
                  py::handle threads, bool with_reach) {
  if (k.is_none() && r.is_none())
    refuse(PyExc_ValueError, "principal_axes needs k, r or both, to say what a neighbourhood is");
  Arguments read = self.arguments();
  const std::optional given = x.is_none() ? std::nullopt : std::optional(read.queries(x));
  Neighborhood neighborhood{.k = {}, .reports_reach = with_reach};
  if (!k.is_none()) neighborhood.k = read_positive(k, "k");
  if (!r.is_none()) neighborhood.radius = read.length(r, "r");
  const Workers workers = read_workers(threads);
  PrincipalAxes found = self.read([&](const Index& index) {
    const Tree& tree = index.tree("principal_axes");
    return principal_axes(tree, given ? Queries::checked(given->rows, workers) : Queries(tree),
                          neighborhood, workers);
  });
  const auto rows = py::ssize_t(found.counts.size());
  const auto dims = py::ssize_t(self.dims());
  return tuple_of(
      to_array(std::move(found.counts)), to_array(std::move(found.centroids), {rows, dims}),
      to_array(std::move(found.variances), {rows, dims}),
      to_array(std::move(found.axes), {rows, dims, dims}), to_array(std::move(found.reaches)));
}

py::array thinned(const TreeEngine& self, py::handle r, py::handle p, py::handle mask,
                  py::handle threads) {
  Arguments read = self.arguments();
  const double radius = read.length(r, "r");
  const SearchOptions options = read.search(p, mask);
  const Workers workers = read_workers(threads);
  return to_array(self.read(
      [&](const Index& index) { return thin(index.tree("thin"), radius, options, workers); }));
}

py::tuple farthest(const TreeEngine& self, py::handle k, py::handle start, py::handle p,
                   py::handle mask, py::handle threads) {
  Arguments read = self.arguments();
  const size_t count = read_positive(k, "k");
  std::optional<Id> first;
  if (!start.is_none()) first = read_integer(start, "start");
  const SearchOptions options = read.search(p, mask);
  const Workers workers = read_workers(threads);
  KnnResult chosen = self.read([&](const Index& index) {
    return farthest_points(index.tree("farthest_points"), count, first, options, workers);
  });
  return tuple_of(to_array(std::move(chosen.distances)), to_array(std::move(chosen.ids)));
}

py::array leaf_handles(const TreeEngine& self, py::handle x, py::handle threads) {
  const PointArray queries = self.arguments().queries(x);
  const Workers workers = read_workers(threads);
  return to_array(self.read([&](const Index& index) {
    return index.on_modules(workers).leaf_search(WideRows(queries.rows, workers));
  }),
                  leading_shape(queries.array));
}

}  // namespace

void bind_queries(TreeClass& tree) {
  tree.def("query", query)
      .def("query_self", query_self)
      .def("query_radius", radius_hits)
      .def("count_radius", radius_counts)
      .def("query_ball_point", ball_points)
      .def("log_kernel_sums", kernel_sums, "x"_a, "kernel"_a, "bandwidth"_a, "p"_a, "chords"_a,
           "log_absolute"_a, "relative"_a, "weights"_a, "total_weight"_a, "nearest"_a, "workers"_a)
      .def("principal_axes", axes_of)
      .def("thin", thinned)
      .def("farthest_points", farthest)
      .def("leaf_search", leaf_handles);
}

}  // namespace pkd::python
