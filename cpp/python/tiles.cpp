// What the tasks of pkdtree.dask ask of the engine, besides a tree's public methods.

#include "cluster/dbscan/dbscan.hpp"
#include "python/bindings.hpp"
#include "search/tiles/atlas.hpp"
#include "search/tiles/merging.hpp"

namespace pkd::python {
namespace {

std::vector<double> period_from(py::handle period) {
  const auto lengths = optional_span<double>(period).value_or(std::span<const double>());
  return {lengths.begin(), lengths.end()};
}

// Each row has a box's lows, and then its highs.
Boxes boxes_in(const py::array& table) {
  const double* corners = as_span<double>(table).data();
  const auto dims = size_t(table.shape(1)) / 2;
  return {corners, corners + dims, size_t(table.shape(0)), dims, 2 * dims};
}

py::array share_boxes(const py::array& samples, size_t count) {
  const auto rows = std::get<Rows<double>>(as_rows(samples));
  const std::vector<double> boxes = without_gil([&] { return boxes_of_shares(rows, count); });
  return copy_to_array<double>(boxes).reshape({py::ssize_t{-1}, 2 * samples.shape(1)});
}

// Returns a list of (tile, begin, end), the rows' numbers, and the rows.
py::tuple sieve_by_tile(const Atlas& atlas, const py::array& points) {
  const auto run = [&]<class T>(Rows<T> rows) {
    Buffer<T> out(rows.size * rows.dims);
    Buffer<Id> numbers(rows.size);
    const auto runs = without_gil([&] { return atlas.sieve(rows, out.data(), numbers.data()); });
    const CollectorPaused paused;
    py::list list;
    for (const auto [tile, begin, end] : runs) list.append(py::make_tuple(tile, begin, end));
    return tuple_of(list, to_array(std::move(numbers)), to_array(std::move(out), shape_of(points)));
  };
  return std::visit(run, as_rows(points, atlas.dims()));
}

// The lists that are not empty, by their numbers.
py::dict to_dict(const std::vector<std::vector<Id>>& lists) {
  const CollectorPaused paused;
  py::dict found;
  for (size_t i = 0; i < lists.size(); ++i) {
    if (!lists[i].empty()) found[py::int_(i)] = copy_to_array<Id>(lists[i]);
  }
  return found;
}

// A `home` of -1 is no tile.
py::tuple tiles_reached(const Atlas& atlas, const py::array& centers, const py::array& radii,
                        double p, int64_t home, size_t first) {
  const RowsByTile found =
      without_gil([&, rows = as_rows(centers, atlas.dims()), lengths = as_span<double>(radii)] {
        const auto tile = home < 0 ? std::nullopt : std::optional(size_t(home));
        return atlas.reached(rows, lengths, p, tile, first);
      });
  return tuple_of(to_dict(found.rows), found.end);
}

py::tuple tiles_met(const Atlas& atlas, const py::array& corners, size_t first) {
  const RowsByTile found =
      without_gil([&, boxes = boxes_in(corners)] { return atlas.met(boxes, first); });
  return tuple_of(to_dict(found.rows), found.end);
}

void check_points(const py::array& points, const char* name, py::handle period) {
  without_gil([&, rows = as_rows(points), lengths = period_from(period)] {
    require_finite(rows, name, {1});
    require_in_period(rows, lengths, name);
  });
}

// In the precision that the tile stores.
py::array points_between(const TreeEngine& self, Id first, Id last) {
  const auto copy = [&]<class T>(T) {
    Buffer<T> rows(size_t(last - first) * self.dims());
    self.read([&](const Index& index) {
      copy_points_between(index.tree("tiles").storage(), first, last, rows.data());
    });
    return to_array(std::move(rows), {last - first, py::ssize_t(self.dims())});
  };
  const bool single =
      self.read([](const Index& index) { return index.tree("tiles").storage().single(); });
  return single ? copy(float{}) : copy(double{});
}

// As query_self, for the given points of the tree, whose ids count up from `first`.
py::tuple query_others(const TreeEngine& self, const py::array& x, Id first, size_t k, double p,
                       double upper_bound, int64_t workers) {
  const AnyRows rows = as_rows(x, self.dims());
  const KnnOptions options{{.norm = p, .sphere = self.sphere}, k, {}, upper_bound};
  KnnResult found = self.read([&](const Index& index) {
    return knn_of_own(index.tree("tiles"), rows, first, options, {workers});
  });
  const Shape shape{x.shape(0), py::ssize_t(k)};
  return tuple_of(to_array(std::move(found.distances), shape),
                  to_array(std::move(found.ids), shape));
}

// For each point, the lowest row in its group of friends.
py::array lowest_friends(const py::array& x, double r, py::handle period, double sphere,
                         int64_t workers) {
  const DbscanOptions options{r, 1, {}, {}, period_from(period), true, sphere};
  return to_array(without_gil([&, rows = as_rows(x)] {
    Buffer<Id> labels = dbscan(rows, options, {workers}).labels;
    std::vector<Id> firsts;  // groups are numbered in the order of these
    for (size_t row = 0; row < labels.size(); ++row) {
      if (size_t(labels[row]) == firsts.size()) firsts.push_back(Id(row));
      labels[row] = firsts[size_t(labels[row])];
    }
    return labels;
  }));
}

// For each of n nodes, the lowest that the edges from a[i] to b[i] connect it to.
py::array lowest_connected(size_t n, const py::array& a, const py::array& b) {
  return to_array(without_gil([n, from = as_span<Id>(a), to = as_span<Id>(b)] {
    const UnionFind sets(n, 1);
    for (size_t i = 0; i < from.size(); ++i) sets.unite(size_t(from[i]), size_t(to[i]));
    Buffer<Id> lowest(n);
    for (size_t i = 0; i < n; ++i) lowest[i] = Id(sets.find(i));
    return lowest;
  }));
}

// From the tuple (rows, counts, ids, distances).
TileHits hits_in(const py::tuple& parts, size_t queries) {
  const TileHits hits{as_span<Id>(parts[0]), as_span<int64_t>(parts[1]), as_span<Id>(parts[2]),
                      as_span<double>(parts[3])};
  hits.require_consistent(queries);
  return hits;
}

void merge_rows(Array<double> distances, Array<Id> ids, const py::tuple& more) {
  without_gil([hits = hits_in(more, size_t(ids.shape(0))), k = size_t(ids.shape(1)),
               lengths = distances.mutable_data(),
               out = ids.mutable_data()] { merge_nearest(hits, k, lengths, out); });
}

HitsView view_of(Array<int64_t>& offsets, Array<Id>& ids, Array<double>& distances) {
  return {{offsets.mutable_data(), size_t(offsets.size())},
          ids.mutable_data(),
          distances.mutable_data()};
}

void add_hits(Array<int64_t> offsets, Array<Id> ids, Array<double> distances, Array<int64_t> next,
              const py::tuple& more) {
  const std::span places(next.mutable_data(), size_t(next.size()));
  without_gil([&, hits = hits_in(more, places.size()), view = view_of(offsets, ids, distances)] {
    append_hits(hits, places, view);
  });
}

void order_hits(Array<int64_t> offsets, Array<Id> ids, Array<double> distances, int64_t workers) {
  without_gil([&, view = view_of(offsets, ids, distances)] { sort_hits(view, {workers}); });
}

// out[rows] = values, several times as fast as NumPy has it.
template <class In, class Out>
void place_rows(Array<Out> out, const Array<Id>& rows, const Array<In>& values) {
  const auto height = size_t(out.shape(0));
  const size_t width = height ? size_t(out.size()) / height : 0;
  if (size_t(values.size()) != size_t(rows.size()) * width)
    throw py::type_error("expected a value for each row");
  without_gil([=, to = out.mutable_data(), from = values.data(), places = as_span<Id>(rows)] {
    for (size_t i = 0; i < places.size(); ++i) {
      if (size_t(places[i]) >= height) throw std::out_of_range("a row is outside its block");
      if (i + kGatherAhead < places.size())
        simd::prefetch(to + std::min(size_t(places[i + kGatherAhead]), height) * width);
      std::copy_n(from + i * width, width, to + size_t(places[i]) * width);
    }
  });
}

}  // namespace

void bind_tiles(py::module_& module, TreeClass& tree) {
  py::class_<Atlas>(module, "Atlas", py::module_local())
      .def(py::init([](const py::array& boxes, py::handle period, double sphere) {
        return std::make_unique<Atlas>(boxes_in(boxes), period_from(period), sphere);
      }))
      .def("height", &Atlas::height)
      .def("sieve", sieve_by_tile)
      .def("reached", tiles_reached)
      .def("met", tiles_met)
      .def("small_subtrees", [](const Atlas& atlas, const Array<int64_t>& sizes, int64_t most) {
        return to_dict(atlas.small_subtrees(as_span<int64_t>(sizes), most));
      });
  tree.def("points_between", points_between).def("query_others", query_others);
  module.def("share_boxes", share_boxes);
  module.def("check_points", check_points);
  module.def("lowest_friends", lowest_friends);
  module.def("lowest_connected", lowest_connected);
  module.def("require_memory", [](double bytes) { require_memory(bytes); });
  module.def("merge_nearest", merge_rows, "distances"_a.noconvert(), "ids"_a.noconvert(), "more"_a);
  module.def("append_hits", add_hits, "offsets"_a, "ids"_a.noconvert(), "distances"_a.noconvert(),
             "next"_a.noconvert(), "more"_a);
  module.def("sort_hits", order_hits, "offsets"_a, "ids"_a.noconvert(), "distances"_a.noconvert(),
             "workers"_a);
  const auto add_overload = [&](auto function) {
    module.def("place_rows", function, "out"_a.noconvert(), "rows"_a, "values"_a.noconvert());
  };
  add_overload(&place_rows<double, double>);
  add_overload(&place_rows<int32_t, Id>);
  add_overload(&place_rows<Id, Id>);
}

}  // namespace pkd::python
