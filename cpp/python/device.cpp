#include "python/device.hpp"

#include "python/bindings.hpp"

namespace pkd::python {
namespace {

template <class Values>
Array<int64_t> copy_of(const Values& values) {
  Array<int64_t> array(py::ssize_t(values.size()));
  std::ranges::transform(values, array.mutable_data(), [](size_t value) { return int64_t(value); });
  return array;
}

py::tuple fields_of(const pim::Cost& c) {
  return py::make_tuple(c.rounds, c.communication_time, c.pim_time, c.cpu_work,
                        copy_of(c.module_words), copy_of(c.module_work));
}

}  // namespace

void unsupported(const char* what) {
  PyErr_Format(PyExc_NotImplementedError, "the PIM backend does not support %s", what);
  throw py::error_already_set();
}

WideRows::WideRows(const AnyRows& rows) {
  if (const auto* narrow = std::get_if<Rows<float>>(&rows)) {
    copy_ = widen(*narrow);
    rows_ = {copy_.data(), narrow->size, narrow->dims};
  } else {
    rows_ = std::get<Rows<double>>(rows);
  }
}

void bind_machine(py::module_& module) {
  py::class_<Device, DevicePtr>(module, "Machine", py::module_local())
      .def(py::init([](size_t modules, size_t words, bool subtree, size_t cached_groups,
                       bool push_pull, bool exact_counters, uint64_t seed) {
        return std::make_shared<Device>(
            pim::Config{modules, words, subtree, cached_groups, push_pull, exact_counters, seed});
      }))
      .def("words_stored",
           [](Device& self) {
             const auto& stored = self.machine->words_stored;
             return copy_of(
                 self.look([&] { return std::vector<size_t>(stored.begin(), stored.end()); }));
           })
      .def("totals", [](Device& self) {
        const auto [before, now] =
            self.look([&] { return std::pair(self.before_last, self.machine->total); });
        return py::make_tuple(fields_of(before), fields_of(now));
      });
}

}  // namespace pkd::python
