// A kd-tree's queries from points and boxes.

#include "python/bindings.hpp"
#include "python/lists.hpp"
#include "python/query_shapes.hpp"
#include "python/tree_engine.hpp"
#include "search/axes/principal_axes.hpp"
#include "search/planner.hpp"
#include "search/range/kernel_density.hpp"
#include "search/range/orthogonal.hpp"

namespace pkd::python {
namespace {

SearchOptions search_options(const TreeEngine& self, py::handle p, double eps, py::handle mask,
                             double sphere, uint8_t strategy = 0) {
  SearchOptions options{.norm = read_norm(p, self.dims()),
                        .eps = eps,
                        .sphere = sphere,
                        .strategy = Strategy{strategy}};
  if (const auto flags = optional_span<bool>(mask))
    options.mask = std::span(reinterpret_cast<const uint8_t*>(flags->data()), flags->size());
  if (self.on_machine() && options.mask) unsupported("mask");
  if (self.on_machine() && options.strategy != Strategy::kAuto)
    unsupported("a strategy other than 'auto'");
  return options;
}

py::tuple query(TreeEngine& self, const py::array& x, py::handle k, double eps, py::handle p,
                double upper_bound, py::handle mask, uint8_t strategy, int64_t workers,
                bool numpy_id, double sphere) {
  const AnyRows queries = as_rows(x, self.dims());
  KnnOptions options{search_options(self, p, eps, mask, sphere, strategy)};
  options.upper_bound = upper_bound;
  read_k(k, options);
  return nearest_result(x, options, numpy_id, [&](double* distances, Id* ids) {
    const auto on_cpu = [&](const Tree& tree) {
      knn(tree, queries, options, distances, ids, {workers});
    };
    const auto brief = [&](const Tree& tree) {
      return is_brief(tree, row_count(queries), options.k, options);
    };
    if (!self.on_machine() && self.cpu().try_read_briefly(brief, on_cpu)) return;
    self.read({workers}, on_cpu, [&](pim::KdTree& tree) {
      const KnnResult found = tree.knn(WideRows(queries, {workers}), options);
      std::ranges::copy(found.distances, distances);
      std::ranges::copy(found.ids, ids);
    });
  });
}

py::tuple query_self(TreeEngine& self, py::handle k, double eps, py::handle p, double upper_bound,
                     py::handle mask, uint8_t strategy, int64_t workers, double sphere) {
  KnnOptions options{search_options(self, p, eps, mask, sphere, strategy)};
  options.upper_bound = upper_bound;
  read_k(k, options);
  KnnResult found = self.read(
      {workers}, [&](const Tree& tree) { return knn_self(tree, options, {workers}); },
      [&](pim::KdTree& tree) { return tree.knn_self(options); });
  const Shape shape{py::ssize_t(found.ids.size() / options.columns()),
                    py::ssize_t(options.columns())};
  return tuple_of(to_array(std::move(found.distances), shape),
                  to_array(std::move(found.ids), shape));
}

Hits find_in_balls(TreeEngine& self, const AnyRows& queries, const RadiusOptions& options,
                   Workers workers) {
  return self.read(
      workers, [&](const Tree& tree) { return query_radius(tree, queries, options, workers); },
      [&](pim::KdTree& tree) { return tree.query_radius(WideRows(queries, workers), options); });
}

// A `max_neighbors` of 0 sets no limit.
py::tuple radius_hits(TreeEngine& self, const py::array& x, py::handle r, py::handle p,
                      bool return_distance, bool sort, size_t max_neighbors, py::handle mask,
                      int64_t workers, double sphere) {
  const AnyRows queries = as_rows(x, self.dims());
  const Radii radii(r, row_count(queries));
  const RadiusOptions options{search_options(self, p, 0, mask, sphere),
                              radii,
                              sort ? HitOrder::kByDistance : HitOrder::kAny,
                              max_neighbors ? max_neighbors : SIZE_MAX,
                              {.distances = return_distance}};
  Hits hits = find_in_balls(self, queries, options, {workers});
  return to_tuple(std::move(hits), self.issued());
}

py::object radius_lists(TreeEngine& self, const py::array& x, py::handle r, py::handle p,
                        int64_t workers) {
  const AnyRows queries = as_rows(x, self.dims());
  const Radii radii(r, row_count(queries));
  const RadiusOptions options{{read_norm(p, self.dims())},
                              radii,
                              HitOrder::kById,
                              SIZE_MAX,
                              {.extra_bytes = kListBytesPerHit}};
  const py::list lists =
      to_lists(find_in_balls(self, queries, options, {workers}), {}, row_count(queries));
  return x.ndim() == 1 ? py::object(lists[0]) : to_object_array(lists, leading_shape(x));
}

py::object radius_counts(TreeEngine& self, const py::array& x, py::handle r, py::handle p,
                         int64_t workers) {
  const AnyRows queries = as_rows(x, self.dims());
  const Radii radii(r, row_count(queries));
  const RadiusOptions options{{read_norm(p, self.dims())}, radii};
  Buffer<int64_t> counts = self.read(
      {workers}, [&](const Tree& tree) { return count_radius(tree, queries, options, {workers}); },
      [&](pim::KdTree& tree) { return tree.count_radius(WideRows(queries, {workers}), options); });
  return x.ndim() == 1 ? py::cast(py::make_scalar(counts[0]))
                       : to_array(std::move(counts), leading_shape(x));
}

py::tuple box_hits(TreeEngine& self, const py::array& lo, const py::array& hi, int64_t workers) {
  const Corners corners(lo, hi, self.dims());
  const auto boxes = [&] { return QueryBoxes(corners.lo, corners.hi, false, {workers}); };
  Hits hits = self.read(
      {workers}, [&](const Tree& tree) { return query_box(tree, boxes(), {workers}); },
      [&](pim::KdTree& tree) { return tree.query_box(boxes()); });
  return to_tuple(std::move(hits), self.issued());
}

py::object box_counts(TreeEngine& self, const py::array& lo, const py::array& hi, int64_t workers) {
  const Corners corners(lo, hi, self.dims());
  const auto boxes = [&] { return QueryBoxes(corners.lo, corners.hi, false, {workers}); };
  return corners.shaped(self.read(
      {workers}, [&](const Tree& tree) { return count_box(tree, boxes(), {workers}); },
      [&](pim::KdTree& tree) { return tree.count_box(boxes()); }));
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
  return to_array(self.cpu("kernel densities").read([&](const Tree& tree) {
    return log_kernel_sums(tree, queries, options, {workers});
  }));
}

// Without `x`, the queries are the tree's points. A `k` of 0 sets no limit.
py::tuple axes_of(const TreeEngine& self, const py::object& x, size_t k, double r,
                  int64_t workers) {
  const std::optional given = x.is_none() ? std::nullopt : std::optional(as_rows(x, self.dims()));
  const Neighborhood neighborhood{k ? std::optional(k) : std::nullopt, r};
  PrincipalAxes found = self.cpu("principal_axes").read([&](const Tree& tree) {
    return principal_axes(tree, given ? Queries::checked(*given, {workers}) : Queries(tree),
                          neighborhood, {workers});
  });
  const auto rows = py::ssize_t(found.counts.size());
  const auto dims = py::ssize_t(self.dims());
  return tuple_of(to_array(std::move(found.counts)),
                  to_array(std::move(found.centroids), {rows, dims}),
                  to_array(std::move(found.variances), {rows, dims}),
                  to_array(std::move(found.axes), {rows, dims, dims}));
}

py::array leaf_handles(TreeEngine& self, const py::array& x, int64_t workers) {
  const AnyRows queries = as_rows(x, self.dims());
  return to_array(self.machine().call({workers}, [&](pim::KdTree& tree) {
    return tree.leaf_search(WideRows(queries, {workers}));
  }));
}

}  // namespace

void bind_queries(TreeClass& tree) {
  tree.def("query", query, "x"_a, "k"_a, "eps"_a = 0.0, "p"_a = 2.0, "upper_bound"_a = kInfinity,
           "mask"_a = py::none(), "strategy"_a = 0, "workers"_a = -1, "numpy_id"_a = true,
           "sphere"_a = 0.0)
      .def("query_self", query_self, "k"_a, "eps"_a = 0.0, "p"_a = 2.0, "upper_bound"_a = kInfinity,
           "mask"_a = py::none(), "strategy"_a = 0, "workers"_a = -1, "sphere"_a = 0.0)
      .def("query_radius", radius_hits, "x"_a, "r"_a, "p"_a = 2.0, "return_distance"_a = false,
           "sort"_a = false, "max_neighbors"_a = 0, "mask"_a = py::none(), "workers"_a = -1,
           "sphere"_a = 0.0)
      .def("radius_lists", radius_lists, "x"_a, "r"_a, "p"_a, "workers"_a)
      .def("radius_counts", radius_counts, "x"_a, "r"_a, "p"_a, "workers"_a)
      .def("query_box", box_hits, "lo"_a, "hi"_a, "workers"_a)
      .def("count_box", box_counts, "lo"_a, "hi"_a, "workers"_a)
      .def("log_kernel_sums", kernel_sums, "x"_a, "kernel"_a, "bandwidth"_a, "p"_a, "chords"_a,
           "log_absolute"_a, "relative"_a, "weights"_a, "total_weight"_a, "nearest"_a, "workers"_a)
      .def("principal_axes", axes_of, "x"_a, "k"_a, "r"_a, "workers"_a)
      .def("leaf_search", leaf_handles, "x"_a, "workers"_a);
}

}  // namespace pkd::python
