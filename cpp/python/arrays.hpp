// NumPy's arrays as the engine's views, and the engine's buffers as arrays.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <numeric>

#include "geometry/box.hpp"
#include "geometry/ragged_result.hpp"
#include "geometry/rows.hpp"

namespace pkd::python {

namespace py = pybind11;

// The Python layer has already made every array contiguous, aligned and of the right type.
template <class T>
using Array = py::array_t<T, py::array::c_style>;

template <class T>
std::span<const T> as_span(const Array<T>& array) {
  return {array.data(), size_t(array.size())};
}

// None gives nothing. The caller keeps the array alive.
template <class T>
std::optional<std::span<const T>> optional_span(const py::object& array) {
  if (array.is_none()) return std::nullopt;
  if (!Array<T>::check_(array)) throw std::invalid_argument("expected a contiguous array");
  return as_span(py::reinterpret_borrow<Array<T>>(array));
}

template <class T>
Rows<T> as_rows(const py::array& array, size_t dims) {
  if (!Array<T>::check_(array) || array.ndim() != 2 || size_t(array.shape(1)) != dims) {
    throw std::invalid_argument("expected a contiguous array with one column for each dimension");
  }
  return {static_cast<const T*>(array.data()), size_t(array.shape(0)), dims};
}

inline AnyRows as_any_rows(const py::array& array, size_t dims) {
  if (Array<float>::check_(array)) return as_rows<float>(array, dims);
  return as_rows<double>(array, dims);
}

inline Boxes as_boxes(const py::array& lo, const py::array& hi, size_t dims) {
  const Rows<double> lows = as_rows<double>(lo, dims);
  const Rows<double> highs = as_rows<double>(hi, dims);
  if (lows.size != highs.size) throw std::invalid_argument("lo and hi differ in length");
  return {lows.data, highs.data, lows.size, dims};
}

// With hi = None, each row of `lo` holds both corners.
inline Boxes as_stored_boxes(const py::array& lo, const py::object& hi) {
  const auto width = size_t(lo.shape(1));
  if (!hi.is_none()) return as_boxes(lo, hi, width);
  const Rows<double> rows = as_rows<double>(lo, width);
  return {rows.data, rows.data + width / 2, rows.size, width / 2, width};
}

inline size_t element_count(std::span<const py::ssize_t> shape) {
  return size_t(std::accumulate(shape.begin(), shape.end(), py::ssize_t{1}, std::multiplies{}));
}

// These go to NumPy's C interface directly: pybind11's own ways each allocate several times, which
// would be most of the cost of a small call.
template <class T>
PyObject* descriptor() {
  static std::atomic<PyObject*> known{nullptr};  // NumPy never frees those of its own types
  PyObject* found = known.load(std::memory_order_relaxed);
  if (!found) known.store(found = py::dtype::of<T>().release().ptr(), std::memory_order_relaxed);
  return found;
}

// Null unless it is exactly an ndarray of T, with these flags.
template <class T>
const py::detail::PyArray_Proxy* plain_array(
    py::handle value, int flags = py::detail::npy_api::NPY_ARRAY_C_CONTIGUOUS_ |
                                  py::detail::npy_api::NPY_ARRAY_ALIGNED_) {
  const auto& numpy = py::detail::npy_api::get();
  if (Py_TYPE(value.ptr()) != numpy.PyArray_Type_) return nullptr;
  const py::detail::PyArray_Proxy* array = py::detail::array_proxy(value.ptr());
  if ((array->flags & flags) != flags) return nullptr;
  if (array->descr == descriptor<T>()) return array;
  // An unpickled array has an equal descriptor of its own.
  const auto kind = [](PyObject* type) { return py::detail::array_descriptor_proxy(type)->type; };
  const bool alike = kind(array->descr) == kind(descriptor<T>()) || std::is_integral_v<T>;
  return alike && numpy.PyArray_EquivTypes_(array->descr, descriptor<T>()) ? array : nullptr;
}

// With no data, NumPy allocates it.
template <class T>
py::object new_array(std::span<const py::ssize_t> shape, T* data = nullptr) {
  const auto& numpy = py::detail::npy_api::get();
  PyObject* made = numpy.PyArray_NewFromDescr_(
      numpy.PyArray_Type_, py::handle(descriptor<T>()).inc_ref().ptr(), int(shape.size()),
      reinterpret_cast<const Py_intptr_t*>(shape.data()), nullptr, data,
      data ? py::detail::npy_api::NPY_ARRAY_WRITEABLE_ : 0, nullptr);
  if (!made) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(made);
}

template <class T>
T* data_of(const py::object& array) {
  return reinterpret_cast<T*>(py::detail::array_proxy(array.ptr())->data);
}

// Up to this many elements, copying costs less than handing a buffer over.
inline constexpr size_t kSmallArray = 1024;

// An array that takes over the buffer.
template <class T>
py::object to_array(Buffer<T> buffer, std::span<const py::ssize_t> shape) {
  if (buffer.size() <= kSmallArray) {
    py::object array = new_array<T>(shape);
    std::ranges::copy(buffer, data_of<T>(array));
    return array;
  }
  py::object array = new_array(shape, buffer.data());
  auto owner = std::make_unique<Buffer<T>>(std::move(buffer));
  py::capsule capsule(owner.get(), [](void* held) { delete static_cast<Buffer<T>*>(held); });
  std::ignore = owner.release();
  if (py::detail::npy_api::get().PyArray_SetBaseObject_(array.ptr(), capsule.release().ptr()))
    throw py::error_already_set();
  return array;
}

template <class T>
py::object to_array(Buffer<T> buffer) {
  const auto size = py::ssize_t(buffer.size());
  return to_array(std::move(buffer), {&size, 1});
}

// An array for the engine to fill.
template <class T>
py::object empty_array(std::span<const py::ssize_t> shape) {
  const size_t size = element_count(shape);
  return size <= kSmallArray ? new_array<T>(shape) : to_array(Buffer<T>(size), shape);
}

// The arguments of Python's Hits: (offsets, ids, distances or None, the ids that there are).
inline py::tuple to_tuple(Hits hits, Id id_count) {
  const py::object distances =
      hits.distances.data() ? to_array(std::move(hits.distances)) : py::none();
  return py::make_tuple(to_array(std::move(hits.offsets)), to_array(std::move(hits.ids)), distances,
                        id_count);
}

}  // namespace pkd::python

// -1 stands for every CPU. The Python layer has checked it.
template <>
struct pybind11::detail::type_caster<pkd::Workers> {
  PYBIND11_TYPE_CASTER(pkd::Workers, const_name("int"));

  bool load(handle given, bool /*convert*/) {
    value.requested = size_t(std::max<int64_t>(0, given.cast<int64_t>()));
    return true;
  }
};
