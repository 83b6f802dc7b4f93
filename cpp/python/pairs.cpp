// Queries of one tree against another.

#include "python/bindings.hpp"
#include "python/lists.hpp"
#include "python/methods.hpp"

namespace pkd::python {

namespace {

// (other, r, p, eps, workers)
py::object query_ball_tree(TreeEngine& self, Given<5> given) {
  Arguments read;
  const PairOptions options{
      read.number(given[1]), read.number(given[2], kLeastPower), false, {false, kListBytesPerHit}};
  read.number(given[3], 0);
  const Workers workers = read.workers(given[4]);
  auto& other = py::handle(given[0]).cast<TreeEngine&>();
  if (read.declined() || other.dims() != self.dims()) return py::none();
  const Pairs pairs = leader(self, other).find_pairs(self, other, options, workers);
  return to_lists(pairs.partners, pairs.firsts.span(), size_t(pairs.first_issued));
}

// (r, p, eps, whether as a set, workers)
py::object query_pairs(TreeEngine& self, Given<5> given) {
  Arguments read;
  const double radius = read.number(given[0]);
  const double eps = read.number(given[2], 0);
  const bool as_set = read.flag(given[3]);
  const PairOptions options{radius == 0 ? 0 : radius * (1 + eps),
                            read.number(given[1], kLeastPower),
                            true,
                            {false, as_set ? kObjectBytesPerPair : 0},
                            true};
  const Workers workers = read.workers(given[4]);
  if (read.declined()) return py::none();
  Buffer<Id> pairs = self.find_pairs(self, self, options, workers).partners.ids;
  const py::ssize_t shape[] = {py::ssize_t(pairs.size() / 2), 2};
  return as_set ? to_set_of_pairs(pairs.span()) : to_array(std::move(pairs), shape);
}

// (other, one radius, p, workers)
py::object count_within(TreeEngine& self, Given<4> given) {
  Arguments read;
  const double radius = read.number(given[1]);
  const double p = read.number(given[2], kLeastPower);
  const Workers workers = read.workers(given[3]);
  if (read.declined()) return py::none();
  auto& other = py::handle(given[0]).cast<TreeEngine&>();
  return py::int_(leader(self, other).count_pairs(self, other, {&radius, 1}, p, workers)[0]);
}

}  // namespace

void bind_pairs(TreeClass& tree) {
  add_method<query_ball_tree>(tree, "query_ball_tree");
  add_method<query_pairs>(tree, "query_pairs");
  add_method<count_within>(tree, "count_within");
  // (i, j, distance) for each pair. With `objects`, Python will put them in a dict.
  tree.def("pair_records", [](TreeEngine& self, TreeEngine& other, double radius, double p,
                              bool objects, Workers workers) {
    const PairOptions options{radius, p, false, {true, objects ? kObjectBytesPerPair : 0}, true};
    return to_array(leader(self, other).find_pairs(self, other, options, workers).partners.ids);
  });
  // (i, j, distance) as the three arrays of a COO matrix; None if the ids need more than 32 bits.
  tree.def(
      "pair_columns",
      [](TreeEngine& self, TreeEngine& other, double radius, double p, bool objects,
         Workers workers) -> py::object {
        const auto too_wide = [&] { return std::max(self.issued(), other.issued()) > INT32_MAX; };
        if (too_wide()) return py::none();
        const PairOptions options{
            radius, p, false, {true, 2 * sizeof(int32_t) + (objects ? kObjectBytesPerPair : 0)}};
        Pairs pairs = leader(self, other).find_pairs(self, other, options, workers);
        if (too_wide()) return py::none();  // another thread has inserted
        auto [i, j] = without_gil([&] { return to_columns(pairs, workers); });
        return py::make_tuple(to_array(std::move(i)), to_array(std::move(j)),
                              to_array(std::move(pairs.partners.distances)));
      });
  tree.def(
      "count_pairs",
      [](TreeEngine& self, TreeEngine& other, const Array<double>& radii, double p,
         const py::object& own_weights, const py::object& other_weights,
         Workers workers) -> py::object {
        const Weights first = optional_span<double>(own_weights);
        const Weights second = optional_span<double>(other_weights);
        TreeEngine& engine = leader(self, other);
        if (!first && !second)
          return to_array(engine.count_pairs(self, other, as_span(radii), p, workers));
        return to_array(engine.weigh_pairs(self, other, as_span(radii), p, first, second, workers));
      });
  tree.def("node_weights", [](TreeEngine& self, const Array<double>& weights) {
    return to_array(self.node_weights(as_span(weights)));
  });
}

}  // namespace pkd::python
