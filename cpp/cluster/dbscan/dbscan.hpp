// DBSCAN (Ester, Kriegel, Sander and Xu) in O(n) memory: no list of neighbours is ever stored.
#pragma once

#include "cluster/numbering.hpp"
#include "cluster/union_find.hpp"
#include "geometry/metric.hpp"
#include "geometry/rows.hpp"

namespace pkd {

struct DbscanOptions {
  double eps;
  double min_samples;
  Norm norm;
  std::span<const double> weights;  // empty for ones
  std::vector<double> period{};     // as in a tree's Settings
  // Whether neighbours are those that a search would report within eps. Otherwise their
  // distance^p is at most eps^p, which is scikit-learn's test.
  bool as_reported = false;
  double sphere = 0;  // as in SearchOptions

  // eps, as a reduced distance.
  template <class Metric>
  [[nodiscard]] double bound(const Metric& metric) const {
    return as_reported ? reduce_radius(metric, eps) : std::min(metric.reduce(eps), kLargest);
  }
  // The same for the grid.
  [[nodiscard]] double squared_eps() const { return bound(Euclidean<2>(2)); }

  // Whether a sum that has reached min_samples stays there.
  [[nodiscard]] bool monotonic() const {
    return std::ranges::none_of(weights, [](double weight) { return weight < 0; });
  }
  // Whether the grid applies: beyond this range of eps, its square loses its meaning.
  [[nodiscard]] bool suits_grid(size_t dims) const {
    return dims == 2 && norm.is_euclidean() && period.empty() && eps > 1e-150 && eps < 1e150;
  }
};

// Clusters are numbered by their lowest core point, and a border point joins the lowest-numbered
// cluster that reaches it, as in scikit-learn.
struct Clustering {
  explicit Clustering(size_t n, size_t threads = 1) : labels(n), core(n) {
    touch_pages(labels.data(), n * sizeof(Id), threads);
    touch_pages(core.data(), n, threads);
  }

  void set(Id point, Id label, bool is_core) const {
    labels[size_t(point)] = label;
    core[size_t(point)] = is_core;
  }

  Buffer<Id> labels;
  Buffer<uint8_t> core;
};

Clustering dbscan(const AnyRows& points, DbscanOptions options, Workers workers);
Clustering dbscan_by_grid(const AnyRows& points, const DbscanOptions& options, Workers workers);
Clustering dbscan_by_tree(const AnyRows& points, Magnitudes magnitudes,
                          const DbscanOptions& options, Workers workers);

// Gives each cell of a grid the number of its cluster in `sets`. On entry, labels[i] is the lowest
// core point of cell i, or kNoise if it has none.
void number_cells(const UnionFind& sets, std::span<Id> labels, size_t threads);

}  // namespace pkd
