// Passes over arrays, before and after a search.

#include "geometry/chords.hpp"
#include "geometry/coordinate_checks.hpp"
#include "geometry/gather.hpp"
#include "geometry/unit_rows.hpp"
#include "geometry/wide_rows.hpp"
#include "python/bindings.hpp"
#include "search/knn/perpendicular.hpp"
#include "search/results/hit_rules.hpp"

namespace pkd::python {
namespace {

// table[rows] for a contiguous 2-D table of numbers.
py::array chosen_rows(const py::array& table, const py::array& rows, int64_t workers) {
  py::array taken = empty_array(table.dtype(), {rows.size(), table.shape(1)});
  without_gil([&, chosen = as_span<Id>(rows), width = size_t(table.shape(1) * table.itemsize()),
               from = static_cast<const char*>(table.data()),
               to = static_cast<char*>(taken.mutable_data())] {
    take_rows(from, width, chosen, to, {workers});
  });
  return taken;
}

py::array squares_to_chosen(const py::array& points, const py::array& queries,
                            const py::array& ids) {
  py::array result = empty_array(points.dtype(), shape_of(ids));
  const auto measure = [&]<class T>(Rows<T> rows) {
    without_gil([&, from = std::get<Rows<T>>(as_rows(queries, rows.dims)),
                 chosen = as_span<Id>(ids), out = static_cast<T*>(result.mutable_data())] {
      squared_distances(rows, from, chosen, out);
    });
  };
  std::visit(measure, as_rows(points));
  return result;
}

// Applies one of the two conversions to each element.
template <double (Chords::*Convert)(double) const>
py::array converted(const Chords& chords, const py::array& values, int64_t workers) {
  const std::span<const double> given = as_span<double>(values);
  Buffer<double> result(given.size());
  without_gil([&] {
    parallel_each(given.size(), Workers{workers}.threads(given.size(), kStreamGrain),
                  [&](size_t i) { result[i] = (chords.*Convert)(given[i]); });
  });
  return to_array(std::move(result), shape_of(values));
}

py::array to_unit_rows(const py::array& x, int64_t workers) {
  Buffer<double> units = without_gil([&, rows = as_rows(x)] {
    require_finite(rows, "X", {workers});
    return unit_rows(rows, {workers});
  });
  return to_array(std::move(units), shape_of(x));
}

// Each row is a latitude and a longitude.
py::array radians_to_vectors(const py::array& x, int64_t workers) {
  Buffer<double> vectors = without_gil([&, given = as_rows(x, 2)] {
    require_finite(given, "X", {workers});
    const auto column = [&](size_t axis) {
      return std::visit(
          [axis]<class T>(Rows<T> rows) -> AnyRows {
            return Rows<T>{rows.data + axis, rows.size, 1, 2};
          },
          given);
    };
    return unit_vectors({column(0), column(1), row_count(given), AngleUnit::kRadians}, {workers});
  });
  Shape shape = shape_of(x);
  shape.back() = 3;
  return to_array(std::move(vectors), shape);
}

py::array degrees_to_vectors(const py::array& lat, const py::array& lon, py::handle threads) {
  Shape shape = shape_of(lat.ndim() ? lat : lon);
  shape.push_back(3);
  return to_array(without_gil([places = places_of(lat, lon), workers = read_workers(threads)] {
                    return unit_vectors(places, workers);
                  }),
                  shape);
}

void rank_perpendicular(const TreeEngine& self, const py::array& x, bool own, Chords chords,
                        Array<double> distances, Array<Id> ids, int64_t workers) {
  const AnyRows queries = as_rows(x, self.dims());
  const std::span found(distances.mutable_data(), size_t(distances.size()));
  self.read([&, out = ids.mutable_data()](const Index& index) {
    rank_perpendicular_by_id(index.tree("cosine"), WideRows(queries, {workers}), own, chords, found,
                             out, {workers});
  });
}

// `distances` is empty if they were not asked for.
void settle_hits(Array<int64_t> offsets, Array<Id> ids, Array<double> distances,
                 const py::array& blank, bool sorted_by_cosine, bool own) {
  const HitsView hits{{offsets.mutable_data(), size_t(offsets.size())},
                      ids.mutable_data(),
                      distances.size() ? distances.mutable_data() : nullptr};
  without_gil([&, blanks = as_span<Id>(blank)] {
    settle_cosine_hits(hits, blanks, sorted_by_cosine);
    if (own) drop_own_hits(hits);
  });
}

WeightedNorm weighted_norm(double p, const py::array& unscales, const py::array& weights,
                           bool divides) {
  WeightedNorm norm{p, {}, divides};
  const DefaultFloatMode mode;
  for (const double weight : as_span<double>(weights)) {
    const double unscale = as_span<double>(unscales)[norm.weights.size()];
    norm.weights.push_back({unscale, weight, unscale * std::pow(weight, (divides ? -1 : 1) / p)});
  }
  return norm;
}

Mahalanobis mahalanobis_of(const py::array& matrix, double error) {
  const std::span<const double> entries = as_span<double>(matrix);
  const auto features = size_t(matrix.shape(0));
  if (entries.size() != features * features) throw py::type_error("expected a square matrix");
  return {features, {entries.begin(), entries.end()}, error};
}

}  // namespace

void bind_passes(py::module_& module) {
  module.def("take_rows", chosen_rows, "table"_a, "rows"_a, "workers"_a);
  module.def("squared_distances", squares_to_chosen, "points"_a, "queries"_a, "ids"_a);
  module.def("unit_rows", to_unit_rows, "x"_a, "workers"_a);
  module.def("radians_to_vectors", radians_to_vectors, "x"_a, "workers"_a);
  module.def("degrees_to_vectors", degrees_to_vectors);
  module.def("rank_perpendicular_by_id", rank_perpendicular, "tree"_a, "x"_a, "own"_a, "chords"_a,
             "distances"_a.noconvert(), "ids"_a.noconvert(), "workers"_a);
  module.def("settle_hits", settle_hits, "offsets"_a.noconvert(), "ids"_a.noconvert(),
             "distances"_a.noconvert(), "blank"_a, "sorted_by_cosine"_a, "own"_a);
  py::class_<WeightedNorm>(module, "WeightedNorm", py::module_local())
      .def(py::init(&weighted_norm));
  py::class_<Mahalanobis>(module, "Mahalanobis", py::module_local()).def(py::init(&mahalanobis_of));
  py::class_<Chords>(module, "Chords", py::module_local())
      .def(py::init([](uint8_t kind, size_t dims) {
        const DefaultFloatMode mode;
        return Chords(Chords::Kind{kind}, dims);
      }))
      .def("distances", converted<&Chords::distance>, "chords"_a, "workers"_a)
      .def("reaches", converted<&Chords::reach>, "radii"_a, "workers"_a);
}

}  // namespace pkd::python
