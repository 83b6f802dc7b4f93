#include "python/arguments.hpp"

#include <cmath>
#include <cstdlib>
#include <iterator>

#include "base/parallel_algorithms.hpp"
#include "python/bindings.hpp"

namespace pkd::python {
namespace {

PyObject* python_reader = nullptr;  // pkdtree._input.read, which is never freed
const PyTypeObject* ndarray = nullptr;

// Returns (array, labels). `kind` says what the value stands for.
py::tuple read_in_python(py::handle value, const char* name, const char* kind, py::handle labels) {
  PyObject* const result = take_gil([&] {
    return PyObject_CallFunction(python_reader, "OssO", value.ptr(), name, kind, labels.ptr());
  });
  const CollectorPaused paused;
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::tuple>(result);
}

py::array unlabeled(py::handle value, const char* name, const char* kind) {
  return read_in_python(value, name, kind, Py_None)[0];
}

// A subclass of ndarray may carry a mask or a unit, so it is not plain.
template <class T>
bool is_plain(py::handle value) {
  return Py_TYPE(value.ptr()) == ndarray && Array<T>::check_(value) &&
         std::bit_cast<uintptr_t>(py::reinterpret_borrow<py::array>(value).data()) % sizeof(T) == 0;
}

std::optional<int64_t> plain_integer(py::handle value) {
  if (!PyLong_CheckExact(value.ptr())) return std::nullopt;
  int sign = 0;  // of a number that does not fit
  const int64_t number = PyLong_AsLongLongAndOverflow(value.ptr(), &sign);
  return sign ? sign * kHuge : std::clamp(number, -kHuge, kHuge);
}

std::optional<double> plain_number(py::handle value) {
  constexpr int64_t kExact = int64_t{1} << 53;
  if (PyFloat_Check(value.ptr())) return PyFloat_AS_DOUBLE(value.ptr());
  const std::optional<int64_t> whole = plain_integer(value);
  return whole && std::abs(*whole) <= kExact ? std::optional(double(*whole)) : std::nullopt;
}

// One point often comes as a short list or tuple of numbers.
std::optional<py::array> plain_point(py::handle value) {
  constexpr py::ssize_t kMostAxes = 16;
  if (!PyList_CheckExact(value.ptr()) && !PyTuple_CheckExact(value.ptr())) return std::nullopt;
  const auto items = py::reinterpret_borrow<py::sequence>(value);
  const auto count = py::ssize_t(items.size());
  double point[kMostAxes];
  for (py::ssize_t i = 0; i < count; ++i) {
    const std::optional<double> x =
        i < kMostAxes ? plain_number(py::object(items[size_t(i)])) : std::nullopt;
    if (!x) return std::nullopt;
    point[i] = *x;
  }
  return copy_to_array<double>({point, size_t(count)});
}

double not_nan(double number, const char* name) {
  if (std::isnan(number)) refuse(PyExc_ValueError, "%S must not be NaN", name);
  return number;
}

double only_number(const py::array& array, const char* name) {
  if (array.size() != 1)
    refuse(PyExc_TypeError, "%S must be a single number, but has shape %S", name,
           shape_tuple(array));
  return as_span<double>(array)[0];
}

size_t at_least_one(int64_t count, const char* name) {
  if (count < 1) refuse(PyExc_ValueError, "%S must be at least 1, not %S", name, count);
  return size_t(count);
}

// A float64 array of this shape, by NumPy's rules.
py::array broadcast(const py::array& array, const Shape& shape, const char* name) {
  py::array result = empty_array(py::dtype::of<double>(), shape);
  const DefaultFloatMode mode;
  if (take_gil([&] { return PyObject_SetItem(result.ptr(), Py_Ellipsis, array.ptr()); }) == 0)
    return result;
  PyErr_Clear();
  refuse(PyExc_ValueError, "%S has shape %S, which does not fit %S", name, shape_tuple(array),
         shape_tuple(result));
}

}  // namespace

void require_same_shape(const PointArray& a, const char* a_name, const PointArray& b,
                        const char* b_name) {
  if (shape_of(a.array) == shape_of(b.array)) return;
  refuse(PyExc_ValueError, "%S has shape %S but %S has shape %S", a_name, shape_tuple(a.array),
         b_name, shape_tuple(b.array));
}

py::array Arguments::converted(py::handle value, const char* name, const char* kind) {
  const py::tuple result = read_in_python(value, name, kind, labels_);
  labels_ = result[1];
  return result[0];
}

py::array Arguments::coordinates(py::handle value, const char* name, const char* kind) {
  if (is_plain<double>(value) || is_plain<float>(value))
    return py::reinterpret_borrow<py::array>(value);
  std::optional<py::array> point = plain_point(value);
  return point ? std::move(*point) : converted(value, name, kind);
}

PointArray Arguments::dataset(py::handle value, const char* name) {
  const py::array array = coordinates(value, name, "stored points");
  if (array.ndim() != 2 || array.shape(1) == 0) {
    refuse(PyExc_ValueError,
           "%S must be of shape (n, m), where there are n points of dimension m >= 1, but has "
           "shape %S",
           name, shape_tuple(array));
  }
  dims_ = size_t(array.shape(1));
  if (dims_ > kMaxDims) {
    refuse(PyExc_ValueError,
           "%S may have at most %S dimensions, not %S; if it is (x, y, z), pass "
           "np.column_stack((x, y, z))",
           name, kMaxDims, dims_);
  }
  return {array, as_rows(array, dims_)};
}

PointArray Arguments::one_or_many(const py::array& array, const char* name) const {
  if (array.ndim() < 1 || array.ndim() > 2 || size_t(array.shape(array.ndim() - 1)) != dims_) {
    refuse(PyExc_ValueError, "%S must be of shape (%S,) or (n, %S), but has shape %S", name, dims_,
           dims_, shape_tuple(array));
  }
  return {array, as_rows(array, dims_)};
}

PointArray Arguments::new_points(py::handle value) {
  py::array array = coordinates(value, "points", "stored points");
  if (array.ndim() == 1 && array.size() == 0) array = array.reshape(Shape{0, py::ssize_t(dims_)});
  return one_or_many(array, "points");
}

PointArray Arguments::queries(py::handle value, const char* name) {
  py::array array = coordinates(value, name);
  if (array.ndim() == 0 && dims_ == 1) array = array.reshape({1});
  const size_t length = array.ndim() ? size_t(array.shape(array.ndim() - 1)) : 0;
  if (length != dims_) {
    refuse(PyExc_ValueError, "%S must consist of vectors of length %S but has shape %S%S", name,
           dims_, shape_tuple(array),
           length == size_ && length < dims_
               ? "; the tree's data had a row for each point, so if that was (x, y, z), build it "
                 "from np.column_stack((x, y, z))"
               : "");
  }
  return {array, as_rows(array, dims_)};
}

std::pair<PointArray, PointArray> Arguments::corners(py::handle lo, py::handle hi) {
  PointArray low = one_or_many(coordinates(lo, "lo"), "lo");
  PointArray high = one_or_many(coordinates(hi, "hi"), "hi");
  if (low.array.ndim() != high.array.ndim()) {
    auto [one, many] = low.array.ndim() == 1 ? std::tie(low, high) : std::tie(high, low);
    one = one_or_many(broadcast(one.array, shape_of(many.array), "a corner"), "a corner");
  }
  require_same_shape(low, "lo", high, "hi");
  return {std::move(low), std::move(high)};
}

double Arguments::length(py::handle value, const char* name, bool allow_nan) {
  const std::optional<double> plain = plain_number(value);
  const double found = plain ? *plain : only_number(lengths(value, name, true), name);
  return allow_nan ? found : not_nan(found, name);
}

py::array Arguments::lengths(py::handle value, const char* name, bool allow_nan) {
  py::array array = is_plain<double>(value) ? py::reinterpret_borrow<py::array>(value)
                                            : converted(value, name, "lengths");
  const std::span<const double> all =
      allow_nan ? std::span<const double>{} : as_span<double>(array);
  if (const auto bad = std::ranges::find_if(all, [](double x) { return std::isnan(x); });
      bad != all.end())
    refuse(PyExc_ValueError, "%S must not be NaN (first in row %S)", name, bad - all.begin());
  return array;
}

Radii Arguments::radii(py::handle value, const PointArray& queries, bool allow_nan) {
  if (plain_number(value)) return {length(value, "r", allow_nan), {}};
  return {0, radii(value, leading_shape(queries.array), allow_nan)};
}

py::array Arguments::radii(py::handle value, const Shape& shape, bool allow_nan) {
  const py::array array = lengths(value, "r", allow_nan);
  return array.size() == 1 || shape_of(array) == shape ? array : broadcast(array, shape, "r");
}

std::vector<double> Arguments::period(py::handle boxsize) {
  if (boxsize.is_none()) return {};
  std::vector<double> sides(dims_);
  if (plain_number(boxsize)) {
    std::ranges::fill(sides, length(boxsize, "boxsize"));
  } else {
    const py::array all = broadcast(lengths(boxsize, "boxsize"), {py::ssize_t(dims_)}, "boxsize");
    std::ranges::copy(as_span<double>(all), sides.begin());
  }
  for (double& side : sides) {
    if (side < 0) refuse(PyExc_ValueError, "boxsize must not be negative, but is %S", side);
    if (side == 0) side = kInfinity;
  }
  return sides;
}

py::array Arguments::ids(py::handle value, Id issued) {
  if (is_plain<Id>(value)) return py::reinterpret_borrow<py::array>(value);
  if (const std::optional<Id> one = plain_integer(value); one && std::abs(*one) < kHuge) {
    Array<Id> array(Shape{});
    *array.mutable_data() = *one;
    return array;
  }
  py::array array = converted(value, "ids", "ids");
  if (array.dtype().kind() != 'b') return array;
  if (array.ndim() != 1 || array.size() != issued) {
    refuse(PyExc_ValueError, "a boolean ids must have length n = %S, not shape %S", issued,
           shape_tuple(array));
  }
  const auto flags = as_span<bool>(array);
  return to_array(without_gil([&, set = reinterpret_cast<const uint8_t*>(flags.data())] {
    return parallel_filter(
        flags.size(), 1, [set](size_t i) { return set[i] != 0; }, [](size_t i) { return Id(i); });
  }));
}

py::array Arguments::doomed_ids(py::handle value, Id issued) {
  py::array array = ids(value, issued);
  if (const std::span<const Id> all = as_span<Id>(array);
      issued > 2 && array.size() == issued &&
      std::ranges::all_of(all, [](Id id) { return id == 0 || id == 1; })) {
    refuse(PyExc_ValueError,
           "ids has a 0 or a 1 for each of the %S points, which could be ids or flags: pass "
           "np.asarray(ids, bool) for flags, or np.unique(ids) for ids",
           issued);
  }
  return array;
}

SearchOptions Arguments::search(py::handle p, py::handle mask, bool needs_norm) & {
  SearchOptions options{.norm = read_norm(p, dims_, needs_norm)};
  options.sphere = sphere_;
  if (mask.is_none()) return options;
  const bool plain = is_plain<bool>(mask) && py::reinterpret_borrow<py::array>(mask).ndim() == 1;
  mask_ = plain ? py::reinterpret_borrow<py::object>(mask) : converted(mask, "mask", "mask");
  const std::span<const bool> flags = as_span<bool>(mask_);
  options.mask = std::span(reinterpret_cast<const uint8_t*>(flags.data()), flags.size());
  return options;
}

KnnOptions Arguments::nearest(const SearchOptions& search, py::handle k, py::handle upper_bound) & {
  KnnOptions options{search};
  options.upper_bound = length(upper_bound, "distance_upper_bound");
  if (plain_integer(k)) {
    options.k = read_positive(k, "k");
    return options;
  }
  const py::array ranks = unlabeled(k.is_none() ? py::tuple() : k, "k", "integers");
  if (ranks.ndim() > 1 || ranks.size() == 0)
    refuse(PyExc_ValueError, "k must be an integer or a sequence of integers");
  for (const int64_t rank : as_span<int64_t>(ranks))
    options.k = std::max(options.k, at_least_one(rank, "k"));
  if (ranks.ndim() == 1) options.ranks = as_span<int64_t>(ranks_ = ranks);
  return options;
}

double read_number(py::handle value, const char* name) {
  const std::optional<double> plain = plain_number(value);
  return not_nan(plain ? *plain : only_number(unlabeled(value, name, "numbers"), name), name);
}

double read_not_negative(py::handle value, const char* name) {
  const double number = read_number(value, name);
  if (number < 0) refuse(PyExc_ValueError, "%S must not be negative, but is %S", name, number);
  return number;
}

py::array read_reals(py::handle value, const char* name) {
  return is_plain<double>(value) ? py::reinterpret_borrow<py::array>(value)
                                 : unlabeled(value, name, "lengths");
}

int64_t read_integer(py::handle value, const char* name) {
  if (const std::optional<int64_t> plain = plain_integer(value)) return *plain;
  const py::array array = unlabeled(value, name, "integers");
  if (array.ndim() > 0) refuse(PyExc_TypeError, "%S must be an integer, not %.60R", name, value);
  return as_span<int64_t>(array)[0];
}

size_t read_positive(py::handle value, const char* name) {
  return at_least_one(read_integer(value, name), name);
}

size_t read_leaf_size(py::handle value) {
  if (value.is_none()) return 0;
  const bool whole = PyIndex_Check(value.ptr()) || read_reals(value, "leafsize").ndim() > 0;
  const double size =
      whole ? double(read_integer(value, "leafsize")) : read_number(value, "leafsize");
  return at_least_one(int64_t(std::clamp(size, -1e18, double(Settings::kMaxLeafSize))), "leafsize");
}

Workers read_workers(py::handle value) {
  if (value.is_none()) return {};
  const int64_t count = read_integer(value, "workers");
  if (count < 1 && count != -1)
    refuse(PyExc_ValueError, "Invalid number of workers %S, must be -1 or > 0", count);
  return {count};
}

Strategy read_strategy(py::handle value) {
  constexpr const char* kNames[] = {"auto", "tree", "cooperative", "scan"};  // in Strategy's order
  for (size_t i = 0; i < std::size(kNames) && PyUnicode_Check(value.ptr()); ++i) {
    if (PyUnicode_CompareWithASCIIString(value.ptr(), kNames[i]) == 0) return Strategy(i);
  }
  refuse(PyExc_ValueError,
         "strategy must be one of 'auto', 'tree', 'cooperative', 'scan', not %.60R", value);
}

double read_power(py::handle p, bool needs_norm) {
  const double power = read_number(p, "p");
  if (needs_norm && power < 1)
    refuse(PyExc_ValueError, "Only p-norms with 1<=p<=infinity permitted, not p=%S", power);
  if (power < kLeastNormal) refuse(PyExc_ValueError, "p must be greater than 0, not %S", power);
  return power;
}

Norm read_norm(py::handle p, size_t dims, bool needs_norm) {
  Norm norm;
  if (plain_number(p)) return read_power(p, needs_norm);
  if (py::isinstance<Mahalanobis>(p)) {
    norm.mahalanobis = &p.cast<const Mahalanobis&>();
    if (2 * norm.mahalanobis->features + 1 != dims) throw py::type_error("expected other columns");
  } else if (py::isinstance<WeightedNorm>(p)) {
    const auto& given = p.cast<const WeightedNorm&>();
    if (given.weights.size() != dims) throw py::type_error("expected a weight for each axis");
    norm.p = given.p;
    norm.weights = given.weights.data();
    norm.divides = given.divides;
  } else {
    norm.p = read_power(p, needs_norm);
  }
  return norm;
}

// The features that are written in Python read their arguments here too.
void bind_arguments(py::module_& module) {
  ndarray = Py_TYPE(Array<double>(0).ptr());
  module.def("use_reader", [](py::function read) { python_reader = read.release().ptr(); });
  module.attr("huge") = kHuge;
  module.def("number", read_number);
  module.def("not_negative", read_not_negative);
  module.def("positive", read_positive);
  module.def("power", read_power, "p"_a, "is_norm"_a = false);
  module.def("workers", [](py::handle value) { return read_workers(value).requested; });
  using Self = Arguments;
  py::class_<Self>(module, "Arguments", py::module_local())
      .def(py::init<size_t, py::handle>(), "m"_a = 0, "labels"_a = py::none())
      .def("dataset",
           [](Self& self, py::handle x, const char* name) { return self.dataset(x, name).array; })
      .def("new_points", [](Self& self, py::handle x) { return self.new_points(x).array; })
      .def("queries", [](Self& self, py::handle x) { return self.queries(x).array; })
      .def("corners",
           [](Self& self, py::handle lo, py::handle hi) {
             const auto [low, high] = self.corners(lo, hi);
             return tuple_of(low.array, high.array);
           })
      .def("length", &Self::length, "value"_a, "name"_a, "allow_nan"_a = false)
      .def("lengths", &Self::lengths, "value"_a, "name"_a, "allow_nan"_a = false)
      .def("radii",
           [](Self& self, py::handle r, const py::tuple& lengths) {
             Shape shape;
             for (const py::handle length : lengths) shape.push_back(length.cast<py::ssize_t>());
             return copy_to_array(as_span<double>(self.radii(r, shape)));
           })
      .def("period",
           [](Self& self, py::handle boxsize) -> py::object {
             if (boxsize.is_none()) return py::none();
             return copy_to_array<double>(self.period(boxsize));
           })
      .def("doomed_ids", &Self::doomed_ids)
      .def("ranks", [](Self& self, py::handle k) {
        const KnnOptions options = self.nearest({}, k, py::float_(kInfinity));
        return tuple_of(options.k, copy_to_array(options.ranks));
      });
}

}  // namespace pkd::python
