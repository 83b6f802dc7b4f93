#include "search/underflow.hpp"

#include <atomic>
#include <vector>

#include "geometry/minkowski.hpp"

namespace pkd {
namespace {

// Looks for a stored point that differs from a query, but on every axis by less than is safe. So
// small a search seldom reaches more than one leaf.
class ClosePoints {
 public:
  explicit ClosePoints(const Request& request)
      : storage_(request.tree->storage()),
        gaps_(storage_.dims(), kInfinity, request.period),
        weights_(request.options.norm.weights),
        safe_distance_(request.options.norm.least_safe_distance(storage_.dims())),
        safe_coordinate_(request.options.norm.least_safe_coordinate(storage_.dims())),
        point_(storage_.dims()) {}

  bool exist_around(const double* query) {
    const auto is_safe = [this](double x) { return std::fabs(x) >= safe_coordinate_; };
    if (std::all_of(query, query + storage_.dims(), is_safe)) return false;
    bool found = false;
    const auto enter = [&](const Node& node) {
      if (found || node.size == 0 || !may_hold_one(storage_.box(node), query)) return false;
      if (node.is_leaf()) found = holds_one(node, query);
      return true;
    };
    storage_.walk(storage_.root(), enter, stack_);
    return found;
  }

 private:
  // For the box around one point, this is exact.
  [[nodiscard]] bool may_hold_one(Box box, const double* query) const {
    bool differs = false;
    for (size_t d = 0; d < storage_.dims(); ++d) {
      const double near = std::max({box.lo[d] - query[d], query[d] - box.hi[d], 0.0});
      const double far = std::max(box.hi[d] - query[d], query[d] - box.lo[d]);
      const double effect = weights_ ? weights_[d].effect : 1;
      if (gaps_.least(near, far, d) * effect >= safe_distance_) return false;
      differs |= far > 0;
    }
    return differs;
  }

  bool holds_one(const Node& leaf, const double* query) {
    for (size_t i = 0; i < (leaf.is_heavy() ? 1 : leaf.size); ++i) {
      storage_.copy_point(leaf, i, point_.data());
      if (may_hold_one({point_.data(), point_.data()}, query)) return true;
    }
    return false;
  }

  const Storage& storage_;
  Minkowski gaps_;
  const AxisWeight* weights_;
  double safe_distance_;
  double safe_coordinate_;
  std::vector<double> point_;
  std::vector<const Node*> stack_;
};

bool has_close_points(const Request& request) {
  const size_t threads = request.workers.threads(request.queries.size(), kChunkSize);
  PerThread<ClosePoints> searches(threads);
  std::atomic<bool> found{false};
  const auto look = [&](Chunk chunk, size_t thread) {
    ClosePoints& close = searches.get(thread, request);
    for (size_t i = 0; i < chunk.size && !found; ++i) {
      if (close.exist_around(chunk[i])) found = true;
    }
  };
  request.queries.for_each_chunk(*request.tree, /*order=*/false, threads, look);
  return found;
}

// Whether the power is so high, or the tree so wide, that a sum of powers may well overflow. That
// happens from about the reciprocal of the least safe distance.
bool invites_overflow(const Tree& tree, double safe_distance) {
  const Box box = tree.storage().box(tree.storage().root());
  double width = 0x1p53;  // queries may lie far outside
  for (size_t d = 0; d < tree.dims(); ++d) width += box.hi[d] - box.lo[d];
  return width * safe_distance >= 1;
}

}  // namespace

bool needs_rescaling(const Request& request) {
  constexpr size_t kPointsPerQuery = 32;  // a batch this dense reads most leaves in any case
  const Tree& tree = *request.tree;
  const Norm& norm = request.options.norm;
  const double safe = norm.least_safe_distance(tree.dims());
  if (safe == 0 || request.options.sphere > 0 || tree.size() == 0) return false;
  // The slow path also gives distances for which the fast one reports overflow. So the tree decides
  // here if it can, and not the other queries of a batch.
  if (invites_overflow(tree, safe) && tree.guard(norm, tree.magnitudes()).rescales) return true;
  if (request.demand.resolution >= safe) return false;
  const bool may_ask_tree =
      tree.knows_magnitudes() || kPointsPerQuery * request.queries.size() >= tree.size();
  if (may_ask_tree && !tree.guard(norm, request.queries.magnitudes()).rescales) return false;
  return has_close_points(request);
}

}  // namespace pkd
