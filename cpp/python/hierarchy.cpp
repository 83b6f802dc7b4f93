// Spanning trees, single linkage and HDBSCAN.

#include "base/parallel_algorithms.hpp"
#include "cluster/hierarchy/blank_rows.hpp"
#include "cluster/hierarchy/condensed_tree.hpp"
#include "cluster/hierarchy/medoids.hpp"
#include "python/bindings.hpp"

namespace pkd::python {
namespace {

// A dendrogram crosses into Python as rows of four words, of which the third is a float64.
constexpr py::ssize_t kMergeWords = sizeof(Merge) / sizeof(int64_t);

Dendrogram as_dendrogram(const py::array& merges) {
  const std::span<const int64_t> words = as_span<int64_t>(merges);
  if (words.size() < kMergeWords) throw py::value_error("the single-linkage tree is empty");
  return {reinterpret_cast<const Merge*>(words.data()), words.size() / kMergeWords};
}

SpanningOptions spanning_options(const py::array& x, size_t min_samples, py::handle p,
                                 const py::object& period, double alpha) {
  const auto lengths = optional_span<double>(period).value_or(std::span<const double>{});
  return {min_samples, read_norm(p, size_t(x.shape(1))), {lengths.begin(), lengths.end()}, alpha};
}

// Returns the ends of the edges, and their weights.
py::tuple find_spanning_tree(const py::array& x, size_t min_samples, py::handle p,
                             const py::object& period, const py::array& blank, Chords chords,
                             int64_t workers) {
  const BlankRows blanks{as_span<Id>(blank), chords};
  Buffer<Id> ends;
  Buffer<double> weights;
  without_gil([&, rows = as_rows(x), options = spanning_options(x, min_samples, p, period, 1)] {
    const Buffer<Edge> edges = spanning_tree(rows, options, {workers});
    blanks.separate(edges);
    ends = Buffer<Id>(2 * edges.size());
    weights = Buffer<double>(edges.size());
    parallel_each(edges.size(), Workers{workers}.threads(edges.size(), kStreamGrain),
                  [&](size_t i) {
                    ends[2 * i] = edges[i].from;
                    ends[2 * i + 1] = edges[i].to;
                    weights[i] = edges[i].weight;
                  });
  });
  const auto count = py::ssize_t(weights.size());
  return tuple_of(to_array(std::move(ends), {count, 2}), to_array(std::move(weights)));
}

py::array find_dendrogram(const py::array& x, size_t min_samples, py::handle p,
                          const py::object& period, const py::array& blank, Chords chords,
                          double alpha, const DevicePtr& device, int64_t workers) {
  if (device) throw Unsupported("HDBSCAN");
  const BlankRows blanks{as_span<Id>(blank), chords};
  Buffer<Merge> merges = without_gil(
      [&, rows = as_rows(x), options = spanning_options(x, min_samples, p, period, alpha)] {
        const Buffer<Edge> edges = spanning_tree(rows, options, {workers});
        blanks.join_last(edges);
        return single_linkage(edges.span(), {workers});
      });
  const auto count = py::ssize_t(merges.size());
  return adopt_bytes(std::move(merges).as_bytes(), py::dtype::of<int64_t>(), {count, kMergeWords});
}

void check_dendrogram(const py::array& merges) {
  without_gil([tree = as_dendrogram(merges)] { require_dendrogram(tree); });
}

py::array cut_at_height(const py::array& merges, double height, size_t min_size, int64_t workers) {
  return to_array(without_gil([&, tree = as_dendrogram(merges)] {
    return cut_dendrogram(tree, height, min_size, {workers});
  }));
}

// Returns the labels and the probabilities.
py::tuple select_clusters(const py::array& merges, const Selection& selection, int64_t workers) {
  CondensedTree::Membership found = without_gil([&, tree = as_dendrogram(merges)] {
    return CondensedTree(tree, selection, {workers}).membership();
  });
  return tuple_of(to_array(std::move(found.labels)), to_array(std::move(found.probabilities)));
}

// Returns a row of (parent, size, birth, death, selected) for each cluster, and a row of (cluster,
// lambda) for each point's exit.
py::tuple describe_condensed_tree(const py::array& merges, const Selection& selection) {
  constexpr size_t kColumns = 5;
  Buffer<double> clusters;
  Buffer<double> exits;
  without_gil([&, dendrogram = as_dendrogram(merges)] {
    const CondensedTree tree(dendrogram, selection, {1});
    clusters = Buffer<double>(kColumns * tree.clusters().size());
    double* out = clusters.data();
    for (const CondensedTree::Cluster& one : tree.clusters()) {
      for (const double value :
           {double(one.parent), double(one.size), one.birth, one.death, double(one.selected)})
        *out++ = value;
    }
    exits = Buffer<double>(2 * (dendrogram.size() + 1));
    for (size_t point = 0; point <= dendrogram.size(); ++point) {
      const auto [cluster, lambda] = tree.exit_of(point);
      exits[2 * point] = double(cluster);
      exits[2 * point + 1] = lambda;
    }
  });
  const Shape table{py::ssize_t(clusters.size() / kColumns), kColumns};
  const Shape pairs{py::ssize_t(exits.size() / 2), 2};
  return tuple_of(to_array(std::move(clusters), table), to_array(std::move(exits), pairs));
}

py::array find_medoids(const py::array& x, const py::array& offsets, const py::array& weights,
                       py::handle p, const py::object& period, Chords chords, int64_t workers) {
  return to_array(
      without_gil([&, rows = std::get<Rows<double>>(as_rows(x)), starts = as_span<Id>(offsets),
                   strengths = as_span<double>(weights), norm = read_norm(p, size_t(x.shape(1))),
                   lengths = optional_span<double>(period).value_or(std::span<const double>{})] {
        return medoids(rows, starts, strengths, norm, lengths, chords, {workers});
      }));
}

}  // namespace

void bind_hierarchy(py::module_& module) {
  py::class_<Selection>(module, "Selection", py::module_local())
      .def(py::init<size_t, size_t, double, bool, bool>(), "min_cluster_size"_a,
           "max_cluster_size"_a, "epsilon"_a, "leaves"_a, "allow_single_cluster"_a);
  module.def("spanning_tree", find_spanning_tree, "x"_a, "min_samples"_a, "p"_a, "period"_a,
             "blank"_a, "chords"_a, "workers"_a);
  module.def("dendrogram", find_dendrogram, "x"_a, "min_samples"_a, "p"_a, "period"_a, "blank"_a,
             "chords"_a, "alpha"_a, "machine"_a, "workers"_a);
  module.def("check_dendrogram", check_dendrogram, "merges"_a);
  module.def("cut_dendrogram", cut_at_height, "merges"_a, "height"_a, "min_size"_a, "workers"_a);
  module.def("select_clusters", select_clusters, "merges"_a, "selection"_a, "workers"_a);
  module.def("condensed_tree", describe_condensed_tree, "merges"_a, "selection"_a);
  module.def("medoids", find_medoids, "x"_a, "offsets"_a, "weights"_a, "p"_a, "period"_a,
             "chords"_a, "workers"_a);
}

}  // namespace pkd::python
