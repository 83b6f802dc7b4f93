#include "python/lists.hpp"

#include <optional>

#include "python/bindings.hpp"

namespace pkd::python {
namespace {

py::object checked(PyObject* made) {
  if (!made) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(made);
}

// Python ints for a run of ids. Where ids repeat, sharing one int costs less time than making
// many, and a fifth of the memory.
class Ints {
 public:
  explicit Ints(std::span<const Id> ids) : ids_(ids) {
    const size_t end = ids.empty() ? 0 : size_t(std::ranges::max(ids)) + 1;
    if (end > ids.size() / 2) return;
    shared_.reserve(end);
    for (size_t id = 0; id < end; ++id) shared_.push_back(checked(PyLong_FromSize_t(id)));
  }

  // A new reference to the int for ids[at].
  PyObject* make(size_t at) const {
    if (shared_.empty()) return checked(PyLong_FromLongLong(ids_[at])).release().ptr();
    if (at + 2 * kGatherAhead < ids_.size()) {
      simd::prefetch(&shared_[size_t(ids_[at + 2 * kGatherAhead])]);
      simd::prefetch(shared_[size_t(ids_[at + kGatherAhead])].ptr());
    }
    return shared_[size_t(ids_[at])].inc_ref().ptr();
  }

 private:
  std::span<const Id> ids_;
  std::vector<py::object> shared_;
};

// Makes many Python objects with the collector paused, and lets Ctrl-C stop that.
class BulkObjects {
 public:
  void check_signals() {
    if (!on_main_thread()) return;
    paused_.reset();  // a signal's handler is the user's code
    if (PyErr_CheckSignals()) throw py::error_already_set();
    paused_.emplace();
  }

 private:
  std::optional<CollectorPaused> paused_{std::in_place};
};

// Its slots start out null. NumPy gives up the GIL while it clears them.
py::array new_object_array(Shape shape) {
  const py::dtype type = py::dtype::of<PyObject*>();
  return take_gil([&] { return py::array(type, std::move(shape)); });
}

// An object array of views, one for each row of a contiguous 1-D array.
py::array to_views(const py::array& values, const Array<int64_t>& offsets) {
  const py::ssize_t rows = offsets.size() - 1;
  require_memory(double(kObjectBytesPerPair) * double(rows));  // a view costs about as much
  py::array views = new_object_array({rows});
  auto** slot = static_cast<PyObject**>(views.mutable_data());
  const py::dtype type = values.dtype();
  const int64_t* starts = offsets.data();
  for (py::ssize_t row = 0; row < rows; ++row) {
    const void* first = static_cast<const char*>(values.data()) + values.itemsize() * starts[row];
    slot[row] =
        py::array(type, Shape{starts[row + 1] - starts[row]}, first, values).release().ptr();
  }
  return views;
}

}  // namespace

py::list to_lists(const Hits& hits, std::span<const Id> places, size_t length) {
  constexpr double kListBytes = 80;      // an empty list, and the slots that hold it
  constexpr size_t kRowsPerCheck = 256;  // for Ctrl-C; rows may be long
  require_memory(kListBytes * double(length));
  const Ints ints(hits.ids.span());
  BulkObjects bulk;
  py::list result = checked(PyList_New(py::ssize_t(length)));
  PyObject_GC_UnTrack(result.ptr());  // or a handler could find it, with its empty slots
  for (size_t row = 0, at = 0; at < length; ++at) {
    if ((at + 1) % kRowsPerCheck == 0) bulk.check_signals();
    const bool filled =
        row + 1 < hits.offsets.size() && (places.empty() || size_t(places[row]) == at);
    const int64_t count = filled ? hits.offsets[row + 1] - hits.offsets[row] : 0;
    PyObject* list = checked(PyList_New(count)).release().ptr();
    PyList_SET_ITEM(result.ptr(), py::ssize_t(at), list);
    for (int64_t i = 0; i < count; ++i)
      PyList_SET_ITEM(list, i, ints.make(size_t(hits.offsets[row] + i)));
    row += filled;
  }
  PyObject_GC_Track(result.ptr());
  return result;
}

py::object to_set_of_pairs(std::span<const Id> ids) {
  const Ints ints(ids);
  BulkObjects bulk;
  py::object set = checked(PySet_New(nullptr));
  for (size_t at = 0; at < ids.size(); at += 2) {
    if ((at + 2) % kStreamGrain == 0) bulk.check_signals();
    const py::object pair = checked(PyTuple_New(2));
    for (const size_t side : {0U, 1U}) PyTuple_SET_ITEM(pair.ptr(), side, ints.make(at + side));
    PyObject_GC_UnTrack(pair.ptr());  // as the collector would, on finding only ints in it
    if (PySet_Add(set.ptr(), pair.ptr())) throw py::error_already_set();
  }
  return set;
}

py::object to_object_array(const py::list& items, Shape shape) {
  py::array array = new_object_array(std::move(shape));
  auto** slot = static_cast<PyObject**>(array.mutable_data());
  for (const py::handle item : items) *slot++ = item.inc_ref().ptr();
  return array;
}

void bind_lists(py::module_& module) { module.def("views", to_views, "values"_a, "offsets"_a); }

}  // namespace pkd::python
