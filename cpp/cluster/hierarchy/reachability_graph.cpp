#include "cluster/hierarchy/reachability_graph.hpp"

#include <numeric>

#include "search/knn/knn.hpp"
#include "search/leaf_scan.hpp"
#include "search/planner.hpp"

namespace pkd {
namespace {

// Longer lists leave fewer edges to search for, but take longer to find and more memory.
size_t list_width(size_t n, size_t min_samples) {
  constexpr size_t kBeyondCore = 4;
  constexpr size_t kNarrowest = 10;
  constexpr size_t kWidest = 16;
  return std::min(std::clamp(min_samples + kBeyondCore, kNarrowest, kWidest), n);
}

}  // namespace

ReachabilityGraph::ReachabilityGraph(const LabeledTree& tree, const SpanningOptions& options,
                                     Workers workers)
    : tree_(tree),
      alpha_(options.alpha),
      width_(list_width(tree_.size(), options.min_samples)),
      leaves_(tree_.storage().parts(tree_.storage().root(), 0)),
      core_(tree_.size()),
      neighbors_(tree_.size() * width_),
      distances_(tree_.size() * width_) {
  constexpr size_t kCoordinatesPerThread = 1024;
  const size_t dims = tree.storage().dims();
  const Box bounds = box_of(tree.storage().root(), dims);
  require_no_overflow(Minkowski(dims, options.norm, options.period), kLargest, bounds, bounds);
  const size_t threads = workers.threads(tree.size() * dims, kCoordinatesPerThread);
  // A task is one batch of queries, whose results stay in cache until they are copied to the lists.
  constexpr size_t kLeastLeaves = 4;
  constexpr size_t kMostLeaves = 32;
  // A scan is best given large batches, and they all cost the same.
  const size_t tasks = seldom_prunes(dims)
                           ? round_up(ceil_div(leaves_.size(), kMostLeaves), threads)
                           : kTasksPerThread * threads;
  const size_t block = std::clamp(ceil_div(leaves_.size(), tasks), kLeastLeaves, kMostLeaves);
  parallel_blocks(leaves_.size(), block, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    list_neighbors(leaves().subspan(begin, end - begin), options);
  });
  least_ = tree.fold_upward([this](size_t first, size_t count) { return least_in(first, count); },
                            [](Least a, Least b) -> Least {
                              return {simd::min(a.core, b.core), std::min(a.row, b.row)};
                            });
}

ReachabilityGraph::Least ReachabilityGraph::least_in(size_t first, size_t count) const {
  Least least{kInfinity, INT64_MAX};
  for (size_t point = first; point < first + count; ++point)
    least = {simd::min(least.core, core_[point]), std::min(least.row, tree_.row(point))};
  return least;
}

void ReachabilityGraph::list_neighbors(std::span<const Storage::Part> leaves,
                                       const SpanningOptions& options) {
  // The copies in a heavy leaf have the same neighbours, so one of them stands for all.
  const size_t dims = tree_.storage().dims();
  const Buffer<double> queries(leaves.size() * Block::kCapacity * dims);
  size_t count = 0;
  for (const Storage::Part& leaf : leaves) {
    for (size_t i = 0; i < leaf.node->measured_size(); ++i)
      tree_.storage().copy_point(*leaf.node, i, &queries[dims * count++]);
  }

  KnnOptions search;
  search.norm = options.norm;
  search.k = std::max(width_, options.min_samples);
  // Beyond the list, only the core distance is wanted, so the ranks between are not written out.
  std::vector<int64_t> ranks(search.k > width_ ? width_ : 0);
  std::iota(ranks.begin(), ranks.end(), 1);
  if (!ranks.empty()) ranks.push_back(int64_t(search.k));
  search.ranks = ranks;
  const size_t columns = search.columns();
  const KnnResult found(count, columns);
  knn(tree_.tree(), Rows<double>{queries.data(), count, dims}, search, found.distances.data(),
      found.ids.data(), {1});

  size_t first_query = 0;
  for (const auto& [node, offset] : leaves) {
    for (size_t i = 0; i < node->size; ++i) {
      const size_t from = (first_query + (node->is_heavy() ? 0 : i)) * columns;
      const size_t point = offset + i;
      core_[point] = found.distances[from + std::min(options.min_samples, columns) - 1];
      for (size_t j = 0; j < width_; ++j) {
        distances_[point * width_ + j] = found.distances[from + j];
        neighbors_[point * width_ + j] = uint32_t(tree_.position(found.ids[from + j]));
      }
    }
    first_query += node->measured_size();
  }
}

Edge ReachabilityGraph::least_listed(uint32_t point) const {
  const uint32_t* component = tree_.labels();
  const uint32_t* neighbors = &neighbors_[point * width_];
  const double* distances = &distances_[point * width_];
  unsigned outside = 0;
  for (size_t i = 0; i < width_; ++i)
    outside |= unsigned{component[neighbors[i]] != component[point]} << i;
  // Among equal weights the first is the least, and no weight is below the point's core distance.
  Edge least = kNoEdge;
  for (; outside && least.weight > core_[point]; outside &= outside - 1) {
    const int i = std::countr_zero(outside);
    const Edge next = edge(point, neighbors[i], distances[i]);
    if (shorter(next, least)) least = next;
  }
  return least;
}

}  // namespace pkd
