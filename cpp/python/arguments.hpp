// Reads a call's arguments, and checks each one's type, shape and range.
//
// Plain arrays and numbers are read here. Anything else goes to one Python function,
// pkdtree._input.read, which makes it a plain array or refuses it. What needs a pass over the
// coordinates (NaN, the periodic box) or the tree's lock (ids, a mask's length) is checked by the
// engine.
#pragma once

#include "python/call.hpp"
#include "search/knn/knn.hpp"

namespace pkd::python {

// Raises an exception of this type. Each %S or %R of the message stands for one of the values.
template <class... Values>
[[noreturn]] void refuse(PyObject* type, const char* message, const Values&... values) {
  const CollectorPaused paused;
  const py::tuple objects = py::make_tuple(values...);
  [&]<size_t... I>(std::index_sequence<I...>) {
    take_gil([&] { return PyErr_Format(type, message, PyTuple_GET_ITEM(objects.ptr(), I)...); });
  }(std::index_sequence_for<Values...>{});
  throw py::error_already_set();
}

// Points as rows, and the array that holds them in the shape that they came in.
struct PointArray {
  [[nodiscard]] size_t size() const { return row_count(rows); }

  py::array array;
  AnyRows rows;
};

void require_same_shape(const PointArray& a, const char* a_name, const PointArray& b,
                        const char* b_name);

// One radius for all the queries, or one for each.
struct Radii {
  operator std::span<const double>() const& {
    return each ? as_span<double>(each) : std::span(&one, 1);
  }
  operator std::span<const double>() const&& = delete;  // it would dangle

  double one;
  py::object each;
};

// Reads the arguments that are in the space of the points. Their labels, such as column names and a
// unit, must agree with the tree's and with one another's.
class Arguments {
 public:
  // For a tree of `size` points in `dims` dimensions, on a sphere of this radius unless it is 0.
  explicit Arguments(size_t dims = 0, py::handle labels = Py_None, size_t size = 0,
                     double sphere = 0)
      : dims_(dims),
        size_(size),
        sphere_(sphere),
        labels_(py::reinterpret_borrow<py::object>(labels)) {}

  // Those of the tree, or else of the first argument that had any.
  [[nodiscard]] const py::object& labels() const { return labels_; }

  // An (n, m) array, which sets the dimension.
  PointArray dataset(py::handle value, const char* name);
  // One point or an (n, m) array, to be stored. An empty list is no points.
  PointArray new_points(py::handle value);
  // Points in an array of any shape.
  PointArray queries(py::handle value, const char* name = "x");
  // The corners of one box or of many, with one shape.
  std::pair<PointArray, PointArray> corners(py::handle lo, py::handle hi);

  // SciPy's methods allow a radius of NaN, which holds nothing.
  double length(py::handle value, const char* name, bool allow_nan = false);
  py::array lengths(py::handle value, const char* name, bool allow_nan = false);
  Radii radii(py::handle value, const PointArray& queries, bool allow_nan = false);
  // The same for queries of this shape, without their last axis.
  py::array radii(py::handle value, const Shape& shape, bool allow_nan = false);
  // Empty for None, or each axis's length: infinite where it does not wrap.
  std::vector<double> period(py::handle boxsize);

  // Ids in the shape that they came in. A boolean array selects among the `issued` ids.
  py::array ids(py::handle value, Id issued);
  // The same for a deletion, which must not take flags of 0 and 1 for ids.
  py::array doomed_ids(py::handle value, Id issued);

  // These return options that point into arrays which this keeps.
  SearchOptions search(py::handle p, py::handle mask, bool needs_norm = false) &;
  KnnOptions nearest(const SearchOptions& search, py::handle k, py::handle upper_bound) &;

 private:
  py::array converted(py::handle value, const char* name, const char* kind);
  py::array coordinates(py::handle value, const char* name, const char* kind = "points");
  [[nodiscard]] PointArray one_or_many(const py::array& array, const char* name) const;

  size_t dims_;
  size_t size_;
  double sphere_;
  py::object labels_;
  py::object mask_;
  py::object ranks_;
};

// The arguments that have no unit. Counts are cut to a size that is still impossible, and safe to
// add to.
inline constexpr int64_t kHuge = int64_t{1} << 62;
double read_number(py::handle value, const char* name);
double read_not_negative(py::handle value, const char* name);
py::array read_reals(py::handle value, const char* name);
int64_t read_integer(py::handle value, const char* name);
size_t read_positive(py::handle value, const char* name);
// 0 for None. A fraction is rounded down, as SciPy does with the likes of sqrt(n).
size_t read_leaf_size(py::handle value);
Workers read_workers(py::handle value);
Strategy read_strategy(py::handle value);
// Nearest neighbours need a norm, and a search by radius does not.
double read_power(py::handle p, bool needs_norm = false);

// A norm that owns its weights.
struct WeightedNorm {
  double p;
  std::vector<AxisWeight> weights;
  bool divides;
};

// `p` is a number, or the drop-ins' WeightedNorm or Mahalanobis, which the caller keeps alive.
Norm read_norm(py::handle p, size_t dims, bool needs_norm = false);

}  // namespace pkd::python
