// Queries of one tree against another.

#include "pim/kdtree/pairs.hpp"

#include "python/bindings.hpp"
#include "python/lists.hpp"

namespace pkd::python {
namespace {

// The searches of pim::PairSearch, between two trees on the CPU.
struct CpuPairSearch {
  [[nodiscard]] Pairs find_pairs(const PairOptions& options) const {
    return pkd::find_pairs(first, second, options, workers);
  }
  [[nodiscard]] Buffer<int64_t> count_pairs(std::span<const double> radii, Norm norm) const {
    return pkd::count_pairs(first, second, radii, norm, workers);
  }
  [[nodiscard]] Buffer<double> weigh_pairs(std::span<const double> radii, double p, Weights own,
                                           Weights others) const {
    return pkd::weigh_pairs(first, second, radii, p, own, others, workers);
  }

  const Tree& first;
  const Tree& second;
  Workers workers;
};

// Distances are measured in the first tree's box, so the second's must not be lost.
void require_same_box(const TreeEngine& first, const TreeEngine& second) {
  const std::vector<double>& own = first.settings().period;
  const std::vector<double>& other = second.settings().period;
  for (size_t d = 0; d < other.size(); ++d) {
    if (other[d] == kInfinity || (d < own.size() && own[d] == other[d])) continue;
    throw py::value_error("other wraps on axis " + std::to_string(d) +
                          " at a length that this tree does not: give both the same boxsize");
  }
}

// Returns search(a CpuPairSearch or a pim::PairSearch). If either tree is on a machine, the search
// runs there, with the other's points as its queries.
template <class Search>
auto search_between(const TreeEngine& first, const TreeEngine& second, py::handle threads,
                    const Search& search) {
  constexpr double kPairsPerPoint = 48;  // that cost what one point's search does
  const Workers workers = read_workers(threads);
  require_same_box(first, second);
  if (!first.device() && !second.device()) {
    const auto on_cpu = [&](const Index& a, const Index& b) {
      return search(CpuPairSearch{a.tree(""), b.tree(""), workers});
    };
    const double pairs = double(first.size() + 1) * double(second.size() + 1);
    return first.read_with(second, on_cpu, size_t(std::min(pairs / kPairsPerPoint, 1e18)));
  }
  const bool flipped = !second.device();
  const TreeEngine& searched = flipped ? first : second;
  const TreeEngine& source = flipped ? second : first;
  if (first.settings().period != searched.settings().period)
    throw Unsupported("a search between trees whose boxsize differs");
  const auto from = [&](const Index& index, Points queries) {
    return search(pim::PairSearch(index.on_modules(workers), std::move(queries), flipped));
  };
  // Points from the same machine are part of this call's cost. Others are fetched before it, so
  // that no call holds two machines.
  if (source.device() == searched.device()) {
    return searched.read_with(source, [&](const Index& index, const Index& other) {
      return from(index, other.live_points(workers));
    });
  }
  Points queries = source.read([&](const Index& other) { return other.live_points(workers); });
  return searched.read([&](const Index& index) { return from(index, std::move(queries)); });
}

Pairs pairs_between(const TreeEngine& first, const TreeEngine& second, const PairOptions& options,
                    py::handle workers) {
  Pairs pairs = search_between(first, second, workers,
                               [&](const auto& search) { return search.find_pairs(options); });
  if (first.device() || second.device()) pairs.first_issued = first.issued();
  return pairs;
}

// A radius has the unit of either tree.
Arguments arguments_of(const TreeEngine& first, const TreeEngine& second) {
  return (first.labels().is_none() ? second : first).arguments();
}

PairOptions pair_options(const TreeEngine& first, const TreeEngine& second, py::handle r,
                         const char* name, py::handle p) {
  return {.radius = arguments_of(first, second).length(r, name, /*allow_nan=*/true),
          .p = read_power(p),
          .sphere = first.sphere};
}

py::list query_ball_tree(const TreeEngine& self, const TreeEngine& other, py::handle r,
                         py::handle p, py::handle eps, py::handle workers) {
  PairOptions options = pair_options(self, other, r, "r", p);
  read_not_negative(eps, "eps");
  options.format.extra_bytes = kListBytesPerHit;
  const Pairs pairs = pairs_between(self, other, options, workers);
  return to_lists(pairs.partners, pairs.firsts.span(), size_t(pairs.first_issued));
}

py::object query_pairs(const TreeEngine& self, py::handle r, py::handle p, py::handle eps,
                       bool as_set, py::handle workers) {
  PairOptions options = pair_options(self, self, r, "r", p);
  if (const double slack = read_not_negative(eps, "eps"); slack > 0 && options.radius != 0) {
    const DefaultFloatMode mode;
    options.radius *= 1 + slack;
  }
  options.ordered = options.records = true;
  options.format.extra_bytes = as_set ? kObjectBytesPerPair : 0;
  Buffer<Id> pairs = pairs_between(self, self, options, workers).partners.ids;
  const auto count = py::ssize_t(pairs.size() / 2);
  return as_set ? to_set_of_pairs(pairs.span()) : to_array(std::move(pairs), {count, 2});
}

// The three arrays of a COO matrix. If `records` is set or the ids need more than 32 bits, it is
// one array with a record (i, j, distance) for each pair. With `objects`, Python will put them in a
// dict.
py::object pair_distances(const TreeEngine& self, const TreeEngine& other, py::handle r,
                          py::handle p, bool records, bool objects, py::handle workers) {
  const auto too_wide = [&] { return std::max(self.issued(), other.issued()) > INT32_MAX; };
  PairOptions options = pair_options(self, other, r, "max_distance", p);
  options.records = records || too_wide();
  options.format = {.distances = true,
                    .extra_bytes = (options.records ? 0 : 2 * sizeof(int32_t)) +
                                   (objects ? kObjectBytesPerPair : 0)};
  Pairs pairs = pairs_between(self, other, options, workers);
  if (options.records) return to_array(std::move(pairs.partners.ids));
  if (too_wide())  // another thread has inserted
    return pair_distances(self, other, r, p, true, objects, workers);
  auto [i, j] =
      without_gil([&, threads = read_workers(workers)] { return to_columns(pairs, threads); });
  return tuple_of(to_array(std::move(i)), to_array(std::move(j)),
                  to_array(std::move(pairs.partners.distances)));
}

// An int for one plain radius, or a count for each bin of an ascending array.
py::object pair_counts(const TreeEngine& self, const TreeEngine& other, py::handle r, py::handle p,
                       py::handle workers) {
  const Norm norm = read_norm(p, self.dims());
  const bool single = !py::isinstance<py::array>(r);
  const double radius = single ? read_number(r, "r") : 0;
  const std::span<const double> radii = single ? std::span(&radius, 1) : as_span<double>(r);
  Buffer<int64_t> counts = search_between(
      self, other, workers, [&](const auto& search) { return search.count_pairs(radii, norm); });
  return single ? py::object(py::int_(counts[0])) : to_array(std::move(counts));
}

py::object read_weights(py::handle value) {
  if (value.is_none()) return py::none();
  py::array weights = read_reals(value, "weights");
  if (weights.ndim() != 1) {
    refuse(PyExc_ValueError, "weights must be one-dimensional, but have shape %S",
           shape_tuple(weights));
  }
  return weights;
}

py::array pair_weights(const TreeEngine& self, const TreeEngine& other, const py::array& r,
                       py::handle p, py::handle own, py::handle others, py::handle workers) {
  const py::object arrays[2] = {read_weights(own), read_weights(others)};
  const Weights first = optional_span<double>(arrays[0]);
  const Weights second = optional_span<double>(arrays[1]);
  if (self.device() || other.device()) {  // the CPU checks them under its lock
    if (first) require_weights(*first, self.issued());
    if (second) require_weights(*second, other.issued());
  }
  return to_array(
      search_between(self, other, workers,
                     [&, radii = as_span<double>(r), power = read_power(p)](const auto& search) {
                       return search.weigh_pairs(radii, power, first, second);
                     }));
}

py::array weights_of_nodes(const TreeEngine& self, py::handle given) {
  const py::object weights = read_weights(given);
  return to_array(self.inspect([all = as_span<double>(weights)](const Index& index) {
    return node_weights(index.tree("weights of nodes: the host keeps no copy of them"), all);
  }));
}

}  // namespace

void bind_pairs(TreeClass& tree) {
  tree.def("query_ball_tree", query_ball_tree)
      .def("query_pairs", query_pairs)
      .def("pair_distances", pair_distances)
      .def("count_pairs", pair_counts)
      .def("weigh_pairs", pair_weights)
      .def("node_weights", weights_of_nodes);
}

}  // namespace pkd::python
