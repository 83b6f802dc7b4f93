// Queries of one tree against another.

#include "search/pairs.hpp"

#include "python/bindings.hpp"
#include "python/lists.hpp"

namespace pkd::python {

void bind_pairs(TreeClass& tree) {
  tree.def("pair_lists", [](const GuardedTree& self, const GuardedTree& other, double radius,
                            double p, size_t workers) {
    const PairOptions options{radius, p, false, {false, kListBytesPerHit}};
    const auto [pairs, issued] = self.read_with(other, [&](const Tree& a, const Tree& b) {
      return std::pair(find_pairs(a, b, options, Workers{workers}), a.issued());
    });
    return to_lists(pairs.partners, pairs.firsts.span(), size_t(issued));
  });
  // Either (i, j) with i < j, or (i, j, distance). `extra` is what Python will add to each.
  tree.def("pair_records", [](const GuardedTree& self, const GuardedTree& other, double radius,
                              double p, bool distances, size_t extra, size_t workers) {
    const PairOptions options{radius, p, !distances, {distances, extra}, true};
    return to_array(self.read_with(other, [&](const Tree& a, const Tree& b) {
      return find_pairs(a, b, options, Workers{workers}).partners.ids;
    }));
  });
  // (i, j, distance) as the three arrays of a COO matrix; None if the ids need more than 32 bits.
  tree.def("pair_columns",
           [](const GuardedTree& self, const GuardedTree& other, double radius, double p,
              size_t extra, size_t workers) -> py::object {
             Pairs pairs;
             auto [i, j] = self.read_with(other, [&](const Tree& a, const Tree& b) {
               if (std::max(a.issued(), b.issued()) > INT32_MAX)
                 return std::pair<Buffer<int32_t>, Buffer<int32_t>>{};
               pairs = find_pairs(a, b, {radius, p, false, {true, 8 + extra}}, Workers{workers});
               return to_columns(pairs, Workers{workers});
             });
             if (!i.data()) return py::none();
             return py::make_tuple(to_array(std::move(i)), to_array(std::move(j)),
                                   to_array(std::move(pairs.partners.distances)));
           });
  tree.def("count_pairs",
           [](const GuardedTree& self, const GuardedTree& other, const Array<double>& radii,
              double p, const py::object& own_weights, const py::object& other_weights,
              size_t workers) -> py::object {
             const std::span<const double> bins = as_span(radii);
             const Weights first = optional_span<double>(own_weights);
             const Weights second = optional_span<double>(other_weights);
             if (!first && !second) {
               return to_array(self.read_with(other, [&](const Tree& a, const Tree& b) {
                 return count_pairs(a, b, bins, p, Workers{workers});
               }));
             }
             return to_array(self.read_with(other, [&](const Tree& a, const Tree& b) {
               return weigh_pairs(a, b, bins, p, first, second, Workers{workers});
             }));
           });
  tree.def("node_weights", [](const GuardedTree& self, const Array<double>& weights) {
    return to_array(
        self.read([given = as_span(weights)](const Tree& t) { return node_weights(t, given); }));
  });
}

}  // namespace pkd::python
