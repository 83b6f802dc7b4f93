// NumPy's arrays as the engine's views, and the engine's buffers as arrays.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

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

// A 1-D array that takes over the buffer.
template <class T>
Array<T> to_array(Buffer<T> buffer) {
  auto owner = std::make_unique<Buffer<T>>(std::move(buffer));
  const py::capsule capsule(owner.get(), [](void* held) { delete static_cast<Buffer<T>*>(held); });
  const Buffer<T>* held = owner.release();
  return Array<T>(py::ssize_t(held->size()), held->data(), capsule);
}

// (offsets, ids, distances or None)
inline py::tuple to_tuple(Hits hits) {
  const py::object distances =
      hits.distances.data() ? py::object(to_array(std::move(hits.distances))) : py::none();
  return py::make_tuple(to_array(std::move(hits.offsets)), to_array(std::move(hits.ids)),
                        distances);
}

}  // namespace pkd::python
