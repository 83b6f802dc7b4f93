// NumPy's arrays as the engine's views, and the engine's buffers as arrays.
//
// A caller's array has been through arguments.hpp. The few checks here only keep a mistake in the
// package's own Python from reading wild memory.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <optional>

#include "geometry/unit_rows.hpp"
#include "search/results/ragged_result.hpp"

namespace pkd::python {

namespace py = pybind11;
using namespace py::literals;

using Shape = std::vector<py::ssize_t>;

template <class T>
using Array = py::array_t<T, py::array::c_style>;

// The elements of a contiguous array of T, which the caller keeps alive.
template <class T>
std::span<const T> as_span(py::handle value) {
  if (!Array<T>::check_(value)) throw py::type_error("expected a contiguous array of another type");
  const auto array = py::reinterpret_borrow<py::array>(value);
  return {static_cast<const T*>(array.data()), size_t(array.size())};
}

// None gives nothing.
template <class T>
std::optional<std::span<const T>> optional_span(py::handle value) {
  if (value.is_none()) return std::nullopt;
  return as_span<T>(value);
}

// A float32 or float64 array of any shape, whose last axis has `dims` entries.
AnyRows as_rows(const py::array& points, size_t dims);
// The same for an array whose last axis says what the dimension is.
AnyRows as_rows(const py::array& points);

// Two arrays of degrees, which have one shape unless one of them is a single number.
Places places_of(const py::array& lat, const py::array& lon);

inline Shape shape_of(const py::array& array) {
  return {array.shape(), array.shape() + array.ndim()};
}
// The same without its last axis.
Shape leading_shape(const py::array& points);

// An array that takes over the buffer's memory, or copies it if it is small.
py::array adopt_bytes(Buffer<char> bytes, const py::dtype& type, Shape shape);

template <class T>
py::array to_array(Buffer<T> buffer, Shape shape) {
  return adopt_bytes(std::move(buffer).as_bytes(), py::dtype::of<T>(), std::move(shape));
}

template <class T>
py::array to_array(Buffer<T> buffer) {
  const auto size = py::ssize_t(buffer.size());
  return to_array(std::move(buffer), {size});
}

template <class T>
py::array copy_to_array(std::span<const T> values) {
  Array<T> array(py::ssize_t(values.size()));
  std::ranges::copy(values, array.mutable_data());  // NumPy's own copy may give up the GIL
  return array;
}

// An array for the engine to fill.
py::array empty_array(const py::dtype& type, Shape shape);

// While it exists, making Python objects starts no garbage collection. A collection runs Python
// code, which may give up the GIL; a daemon thread that does so at exit is ended by unwinding its
// stack, through destructors that need the GIL. Collections would also walk new lists many times
// over.
class CollectorPaused {
 public:
#ifdef Py_GIL_DISABLED
  // Other threads would see the pause, and such a Python collects only between bytecodes.
  CollectorPaused() : was_on_(false) {}
#else
  CollectorPaused() : was_on_(PyGC_Disable()) {}
#endif
  CollectorPaused(const CollectorPaused&) = delete;
  ~CollectorPaused() {
    if (was_on_) PyGC_Enable();
  }

 private:
  bool was_on_;
};

// For a message.
inline py::object shape_tuple(const py::array& array) {
  const CollectorPaused paused;
  return array.attr("shape");
}

template <class... Items>
py::tuple tuple_of(Items&&... items) {
  const CollectorPaused paused;
  return py::make_tuple(std::forward<Items>(items)...);
}

// The arguments of Python's Hits: (offsets, ids, distances or None, the number of ids there are).
py::tuple to_tuple(Hits hits, Id id_count);

}  // namespace pkd::python
