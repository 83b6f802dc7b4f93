// Queries of one tree against another.

#include "pim/kdtree/pairs.hpp"

#include "python/bindings.hpp"
#include "python/lists.hpp"
#include "python/tree_engine.hpp"
#include "search/planner.hpp"

namespace pkd::python {
namespace {

Points live_points(TreeEngine& source, Workers workers) {
  return source.read(
      workers,
      [&](const Tree& tree) {
        Points live{tree.ids(workers), {}};
        live.rows = tree.points(live.ids.span(), workers);
        return live;
      },
      [](pim::KdTree& tree) { return tree.download(); });
}

// Distances are measured in the first tree's box, so the second's must not be lost.
void require_same_box(const TreeEngine& first, const TreeEngine& second) {
  const std::vector<double>& own = first.settings().period;
  const std::vector<double>& other = second.settings().period;
  for (size_t d = 0; d < other.size(); ++d) {
    if (other[d] == kInfinity || (d < own.size() && own[d] == other[d])) continue;
    throw py::value_error("other wraps on axis " + std::to_string(d) +
                          " as this tree does not; build both trees with the same boxsize");
  }
}

// If either tree is on a machine, the search runs there, with the other's points as its queries.
template <class OnCpu, class OnModules>
auto search_between(TreeEngine& first, TreeEngine& second, Workers workers, const OnCpu& on_cpu,
                    const OnModules& on_modules) {
  require_same_box(first, second);
  if (!first.on_machine() && !second.on_machine())
    return first.cpu().read_with(second.cpu(), on_cpu);
  const bool flipped = !second.on_machine();
  TreeEngine& searched = flipped ? first : second;
  TreeEngine& source = flipped ? second : first;
  if (first.settings().period != searched.settings().period)
    unsupported("a search between trees whose boxsize differs");
  // Points from the same machine are part of this call's cost. Others are fetched before it, so
  // that no call holds two locks.
  const bool same_machine =
      source.on_machine() && source.machine().device == searched.machine().device;
  Points queries = same_machine ? Points{} : live_points(source, workers);
  return searched.machine().call(workers, [&](pim::KdTree& tree) {
    if (same_machine) {
      source.machine().index->set_workers(workers);
      queries = source.machine().index->download();
    }
    return on_modules(pim::PairSearch(tree, std::move(queries), flipped));
  });
}

// Trees of a few points are searched without giving up the GIL.
std::optional<Pairs> try_few_pairs(TreeEngine& first, TreeEngine& second,
                                   const PairOptions& options) {
  require_same_box(first, second);
  std::optional<Pairs> pairs;
  if (first.on_machine() || second.on_machine()) return pairs;
  const auto in_memory = [](const Tree& tree) { return !tree.storage().backing; };
  first.cpu().try_read_briefly(in_memory, [&](const Tree& a) {
    const auto few = [&](const Tree& b) { return in_memory(b) && are_brief_pairs(a, b); };
    second.cpu().try_read_briefly(few,
                                  [&](const Tree& b) { pairs = find_pairs(a, b, options, {1}); });
  });
  return pairs;
}

Pairs pairs_between(TreeEngine& first, TreeEngine& second, const PairOptions& options,
                    Workers workers) {
  if (std::optional<Pairs> few = try_few_pairs(first, second, options)) return std::move(*few);
  Pairs pairs = search_between(
      first, second, workers,
      [&](const Tree& a, const Tree& b) { return find_pairs(a, b, options, workers); },
      [&](const pim::PairSearch& search) { return search.find_pairs(options); });
  if (first.on_machine() || second.on_machine()) pairs.first_issued = first.issued();
  return pairs;
}

py::list query_ball_tree(TreeEngine& self, TreeEngine& other, double r, double p, int64_t workers) {
  const Pairs pairs = pairs_between(
      self, other, {.radius = r, .p = p, .format{.extra_bytes = kListBytesPerHit}}, {workers});
  return to_lists(pairs.partners, pairs.firsts.span(), size_t(pairs.first_issued));
}

py::object query_pairs(TreeEngine& self, double r, double eps, double p, bool as_set,
                       int64_t workers, double sphere) {
  const DefaultFloatMode mode;
  const PairOptions options{.radius = r == 0 ? 0 : r * (1 + eps),
                            .p = p,
                            .ordered = true,
                            .format{.extra_bytes = as_set ? kObjectBytesPerPair : 0},
                            .records = true,
                            .sphere = sphere};
  Buffer<Id> pairs = pairs_between(self, self, options, {workers}).partners.ids;
  const auto count = py::ssize_t(pairs.size() / 2);
  return as_set ? to_set_of_pairs(pairs.span()) : to_array(std::move(pairs), {count, 2});
}

// A record (i, j, distance) for each pair. With `objects`, Python will put them in a dict.
py::array pair_records(TreeEngine& self, TreeEngine& other, double r, double p, bool objects,
                       int64_t workers) {
  const PairOptions options{
      .radius = r,
      .p = p,
      .format{.distances = true, .extra_bytes = objects ? kObjectBytesPerPair : 0},
      .records = true};
  return to_array(pairs_between(self, other, options, {workers}).partners.ids);
}

// The same as the three arrays of a COO matrix; None if the ids need more than 32 bits.
py::object pair_columns(TreeEngine& self, TreeEngine& other, double r, double p, bool objects,
                        int64_t workers) {
  const auto too_wide = [&] { return std::max(self.issued(), other.issued()) > INT32_MAX; };
  if (too_wide()) return py::none();
  const size_t extra_bytes = 2 * sizeof(int32_t) + (objects ? kObjectBytesPerPair : 0);
  const PairOptions options{
      .radius = r, .p = p, .format{.distances = true, .extra_bytes = extra_bytes}};
  Pairs pairs = pairs_between(self, other, options, {workers});
  if (too_wide()) return py::none();  // another thread has inserted
  auto [i, j] = without_gil([&] { return to_columns(pairs, {workers}); });
  return tuple_of(to_array(std::move(i)), to_array(std::move(j)),
                  to_array(std::move(pairs.partners.distances)));
}

// An int for one radius, and a count for each bin if `r` is an array.
py::object pair_counts(TreeEngine& self, TreeEngine& other, py::handle r, py::handle p,
                       int64_t workers) {
  const Norm norm = read_norm(p, self.dims());
  const bool single = py::isinstance<py::float_>(r);
  const double radius = single ? r.cast<double>() : 0;
  const std::span<const double> radii = single ? std::span(&radius, 1) : as_span<double>(r);
  Buffer<int64_t> counts = search_between(
      self, other, {workers},
      [&](const Tree& a, const Tree& b) { return count_pairs(a, b, radii, norm, {workers}); },
      [&](const pim::PairSearch& search) { return search.count_pairs(radii, norm.p); });
  return single ? py::object(py::int_(counts[0])) : to_array(std::move(counts));
}

py::array pair_weights(TreeEngine& self, TreeEngine& other, const py::array& r, double p,
                       py::handle own_weights, py::handle other_weights, int64_t workers) {
  const std::span<const double> radii = as_span<double>(r);
  const Weights first = optional_span<double>(own_weights);
  const Weights second = optional_span<double>(other_weights);
  if (self.on_machine() || other.on_machine()) {  // the CPU checks them under its lock
    if (first) require_weights(*first, self.issued());
    if (second) require_weights(*second, other.issued());
  }
  return to_array(search_between(
      self, other, {workers},
      [&](const Tree& a, const Tree& b) {
        return weigh_pairs(a, b, radii, p, first, second, {workers});
      },
      [&](const pim::PairSearch& search) { return search.weigh_pairs(radii, p, first, second); }));
}

py::array weights_of_nodes(const TreeEngine& self, const py::array& weights) {
  const std::span<const double> given = as_span<double>(weights);
  return to_array(
      self.cpu("weights of nodes: the host keeps no copy of them").read([&](const Tree& tree) {
        return node_weights(tree, given);
      }));
}

}  // namespace

void bind_pairs(TreeClass& tree) {
  tree.def("query_ball_tree", query_ball_tree, "other"_a, "r"_a, "p"_a, "workers"_a)
      .def("query_pairs", query_pairs, "r"_a, "eps"_a, "p"_a, "as_set"_a, "workers"_a,
           "sphere"_a = 0.0)
      .def("pair_records", pair_records, "other"_a, "r"_a, "p"_a, "objects"_a, "workers"_a)
      .def("pair_columns", pair_columns, "other"_a, "r"_a, "p"_a, "objects"_a, "workers"_a)
      .def("count_pairs", pair_counts, "other"_a, "r"_a, "p"_a, "workers"_a)
      .def("weigh_pairs", pair_weights, "other"_a, "r"_a, "p"_a, "own_weights"_a, "other_weights"_a,
           "workers"_a)
      .def("node_weights", weights_of_nodes, "weights"_a);
}

}  // namespace pkd::python
