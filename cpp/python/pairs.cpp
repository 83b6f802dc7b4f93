// Queries of one tree against another.

#include "python/bindings.hpp"
#include "python/lists.hpp"

namespace pkd::python {

void bind_pairs(TreeClass& tree) {
  tree.def("pair_lists",
           [](TreeEngine& self, TreeEngine& other, double radius, double p, size_t workers) {
             const PairOptions options{radius, p, false, {false, kListBytesPerHit}};
             const Pairs pairs = leader(self, other).find_pairs(self, other, options, {workers});
             return to_lists(pairs.partners, pairs.firsts.span(), size_t(pairs.first_issued));
           });
  // Either (i, j) with i < j, or (i, j, distance). `extra` is what Python will add to each.
  tree.def("pair_records", [](TreeEngine& self, TreeEngine& other, double radius, double p,
                              bool distances, size_t extra, size_t workers) {
    const PairOptions options{radius, p, !distances, {distances, extra}, true};
    return to_array(leader(self, other).find_pairs(self, other, options, {workers}).partners.ids);
  });
  // (i, j, distance) as the three arrays of a COO matrix; None if the ids need more than 32 bits.
  tree.def("pair_columns",
           [](TreeEngine& self, TreeEngine& other, double radius, double p, size_t extra,
              size_t workers) -> py::object {
             const auto too_wide = [&] {
               return std::max(self.issued(), other.issued()) > INT32_MAX;
             };
             if (too_wide()) return py::none();
             const PairOptions options{radius, p, false, {true, 2 * sizeof(int32_t) + extra}};
             Pairs pairs = leader(self, other).find_pairs(self, other, options, {workers});
             if (too_wide()) return py::none();  // another thread has inserted
             auto [i, j] = without_gil([&] { return to_columns(pairs, {workers}); });
             return py::make_tuple(to_array(std::move(i)), to_array(std::move(j)),
                                   to_array(std::move(pairs.partners.distances)));
           });
  tree.def("count_pairs",
           [](TreeEngine& self, TreeEngine& other, const Array<double>& radii, double p,
              const py::object& own_weights, const py::object& other_weights,
              size_t workers) -> py::object {
             const Weights first = optional_span<double>(own_weights);
             const Weights second = optional_span<double>(other_weights);
             TreeEngine& engine = leader(self, other);
             if (!first && !second)
               return to_array(engine.count_pairs(self, other, as_span(radii), p, {workers}));
             return to_array(
                 engine.weigh_pairs(self, other, as_span(radii), p, first, second, {workers}));
           });
  tree.def("node_weights", [](TreeEngine& self, const Array<double>& weights) {
    return to_array(self.node_weights(as_span(weights)));
  });
}

}  // namespace pkd::python
