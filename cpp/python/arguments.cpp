#include "python/arguments.hpp"

namespace pkd::python {
namespace {

// NaN for anything but a plain float or int.
double plain_number(PyObject* value) {
  if (PyFloat_Check(value)) return PyFloat_AS_DOUBLE(value);
  if (!PyLong_CheckExact(value)) return NAN;
  int overflow = 0;
  const auto number = double(PyLong_AsLongLongAndOverflow(value, &overflow));
  return overflow ? NAN : number;
}

// 0 for anything but a plain int.
int64_t plain_integer(py::handle value) {
  int overflow = 0;
  const int64_t number =
      PyLong_CheckExact(value.ptr()) ? PyLong_AsLongLongAndOverflow(value.ptr(), &overflow) : 0;
  return overflow ? 0 : number;
}

template <class T>
bool read_rows(py::handle x, size_t dims, Shaped& out) {
  const py::detail::PyArray_Proxy* array = plain_array<T>(x);
  if (!array || array->nd == 0 || size_t(array->dimensions[array->nd - 1]) != dims) return false;
  out.shape = {array->dimensions, size_t(array->nd - 1)};
  out.rows = Rows<T>{reinterpret_cast<const T*>(array->data), element_count(out.shape), dims};
  return true;
}

template <class T>
bool read_strided(py::handle x, size_t dims, double* point) {
  const py::detail::PyArray_Proxy* array = plain_array<T>(x, 0);
  if (!array || array->nd != 1 || size_t(array->dimensions[0]) != dims) return false;
  for (size_t d = 0; d < dims; ++d)
    point[d] = simd::load_as<T>(array->data + py::ssize_t(d) * array->strides[0]);
  return true;
}

bool read_sequence(py::handle x, size_t dims, double* point) {
  if (!PyTuple_CheckExact(x.ptr()) && !PyList_CheckExact(x.ptr())) return false;
  const py::scoped_critical_section unchanged(x);
  if (size_t(PySequence_Fast_GET_SIZE(x.ptr())) != dims) return false;
  for (size_t d = 0; d < dims; ++d) point[d] = plain_number(PySequence_Fast_ITEMS(x.ptr())[d]);
  return std::none_of(point, point + dims, [](double value) { return std::isnan(value); });
}

}  // namespace

Shaped Arguments::points(py::handle x, size_t dims) {
  Shaped found;
  if (read_rows<double>(x, dims, found) || read_rows<float>(x, dims, found)) return found;
  double* point = loose_[loose_count_++];
  require(dims <= kMostLoose &&
          (read_sequence(x, dims, point) || read_strided<double>(x, dims, point) ||
           read_strided<float>(x, dims, point)));
  return {Rows<double>{point, 1, dims}, {}};
}

Shaped Arguments::batch(py::handle x, size_t dims) {
  Shaped found = points(x, dims);
  require(found.shape.size() <= 1);
  if (const auto* narrow = std::get_if<Rows<float>>(&found.rows); narrow && !declined_) {
    Buffer<double>& wide = widened_[widened_[0].data() ? 1 : 0];
    wide = widen(*narrow);
    found.rows = Rows<double>{wide.data(), narrow->size, dims};
  }
  return found;
}

double Arguments::number(py::handle value, double least) {
  const double found = plain_number(value.ptr());
  require(found >= least);
  return found;
}

size_t Arguments::count(py::handle value) {
  constexpr int64_t kMost = int64_t{1} << 62;  // still impossible, and safe to add to
  const int64_t found = plain_integer(value);
  require(found >= 1 && found <= kMost);
  return size_t(found);
}

bool Arguments::flag(py::handle value) {
  require(PyBool_Check(value.ptr()));
  return value.ptr() == Py_True;
}

Workers Arguments::workers(py::handle value) {
  return value.is_none() || plain_integer(value) == -1 ? Workers{} : Workers{count(value)};
}

std::optional<std::span<const uint8_t>> Arguments::mask(py::handle value) {
  if (value.is_none()) return std::nullopt;
  const std::span<const bool> flags = array<bool>(value);
  require(!declined_ && py::detail::array_proxy(value.ptr())->nd == 1);
  return std::span(reinterpret_cast<const uint8_t*>(flags.data()), flags.size());
}

std::span<const double> Arguments::radii(py::handle value, const Shaped& queries) {
  const py::detail::PyArray_Proxy* given = plain_array<double>(value);
  if (!given) return {&(radius_ = number(value)), 1};
  const std::span<const double> each = array<double>(value);
  require(each.size() == 1 ||
          std::ranges::equal(std::span(given->dimensions, size_t(given->nd)), queries.shape));
  require(std::ranges::none_of(each, [](double radius) { return std::isnan(radius); }));
  return each;
}

}  // namespace pkd::python
