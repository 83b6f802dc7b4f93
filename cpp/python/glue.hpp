// What the bindings share: array conversion, and locking without the GIL.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <shared_mutex>

#include "base/hits.hpp"
#include "base/shared_mutex.hpp"
#include "geometry/box.hpp"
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

// Runs pending signal handlers, and throws what they raise.
void check_signals();
// Throws if a signal handler has called back into the library, where it could wait for ever on a
// lock that the interrupted call holds.
void refuse_reentry();
bool on_main_thread();

// Runs f, which must not touch Python objects, while other threads run Python. Ctrl-C stops it.
template <class F>
auto without_gil(const F& f) {
  refuse_reentry();
  const py::gil_scoped_release release;
  const Interrupt interrupt(on_main_thread() ? check_signals : nullptr);
  return f();
}

// Calls f(deliver), which may release the GIL, and returns the array of what it delivers.
template <class F>
py::object delivered(const F& f) {
  py::object result;
  f([&](Buffer<Id> ids) {
    const py::gil_scoped_acquire acquire;
    result = to_array(std::move(ids));
  });
  return result;
}

// An index and its lock. The lock is only ever waited for without the GIL.
template <class Index>
class Guarded {
 public:
  template <class... Args>
  explicit Guarded(std::in_place_t /*tag*/, Args&&... args)
      : index_(std::forward<Args>(args)...), dims_(index_.dims()) {}

  [[nodiscard]] size_t dims() const { return dims_; }

  template <class F>
  auto read(const F& f) const {
    return without_gil([&] {
      const std::shared_lock lock(mutex_);
      return f(index_);
    });
  }

  // For work so short that releasing the GIL would be much of its cost.
  template <class F>
  void read_briefly(const F& f) const {
    if (const std::shared_lock lock(mutex_, std::try_to_lock); lock) return f(index_);
    read(f);
  }

  // Locks are taken in order of address, so two trees queried against each other cannot deadlock.
  template <class F>
  auto read_with(const Guarded& other, const F& f) const {
    return without_gil([&] {
      const auto [low, high] = std::minmax({this, &other}, std::less{});
      const std::shared_lock first(low->mutex_);
      std::shared_lock second(high->mutex_, std::defer_lock);
      if (low != high) second.lock();
      return f(index_, other.index_);
    });
  }

  template <class F>
  auto write(const F& f) {
    return without_gil([&] {
      const std::unique_lock lock(mutex_);
      return f(index_);
    });
  }

 private:
  Index index_;
  size_t dims_;
  mutable FairSharedMutex mutex_;
};

// Keeps a Python object alive for C++ code that may drop it without the GIL.
inline std::shared_ptr<void> share(py::object object) {
  return {object.release().ptr(), [](void* held) {
            const py::gil_scoped_acquire acquire;
            Py_DECREF(static_cast<PyObject*>(held));
          }};
}

// For any index that has the free functions query_box and count_box.
template <class Index>
void bind_box_queries(py::class_<Guarded<Index>>& index) {
  index.def("query_box", [](const Guarded<Index>& self, const py::array& lo, const py::array& hi,
                            size_t workers) {
    const Boxes boxes = as_boxes(lo, hi, self.dims());
    return to_tuple(
        self.read([&](const Index& held) { return query_box(held, boxes, Workers{workers}); }));
  });
  index.def("count_box", [](const Guarded<Index>& self, const py::array& lo, const py::array& hi,
                            size_t workers) {
    const Boxes boxes = as_boxes(lo, hi, self.dims());
    return to_array(
        self.read([&](const Index& held) { return count_box(held, boxes, Workers{workers}); }));
  });
}

}  // namespace pkd::python
