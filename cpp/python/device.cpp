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

// Each phase's name, and the fields of its Cost.
py::list phases_of(const pim::Costs& costs) {
  const CollectorPaused paused;
  py::list phases;
  for (const pim::Cost& c : costs) {
    phases.append(py::make_tuple(
        c.phase, py::dict("rounds"_a = c.rounds, "communication_time"_a = c.communication_time,
                          "pim_time"_a = c.pim_time, "cpu_work"_a = c.cpu_work,
                          "module_words"_a = copy_of(c.module_words),
                          "module_work"_a = copy_of(c.module_work),
                          "broadcast_words"_a = c.broadcast_words, "host_words"_a = c.host_words)));
  }
  return phases;
}

}  // namespace

void bind_machine(py::module_& module) {
  py::class_<Device, DevicePtr>(module, "Machine", py::module_local())
      .def(py::init([](size_t modules, size_t words, bool subtree, size_t cached_groups,
                       bool push_pull, bool exact_counters, size_t chunk, size_t host_words,
                       uint64_t seed) {
             return std::make_shared<Device>(pim::Config{modules, words, subtree, cached_groups,
                                                         push_pull, exact_counters, chunk,
                                                         host_words, seed});
           }),
           "modules"_a, "words"_a, "subtree"_a, "cached_groups"_a, "push_pull"_a,
           "exact_counters"_a, "chunk"_a, "host_words"_a, "seed"_a)
      .def("words_stored",
           [](Device& self) {
             const auto& stored = self.machine->words_stored;
             return copy_of(
                 self.look([&] { return std::vector<size_t>(stored.begin(), stored.end()); }));
           })
      .def(
          "phases",
          [](Device& self, bool all_calls) {
            return phases_of(self.look([&] {
              pim::Ledger& ledger = self.machine->ledger;
              ledger.settle();
              pim::Costs costs = all_calls ? ledger.earlier() : pim::Costs{};
              costs.insert(costs.end(), ledger.last().begin(), ledger.last().end());
              return costs;
            }));
          },
          "all_calls"_a);
}

}  // namespace pkd::python
