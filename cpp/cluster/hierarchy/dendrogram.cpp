#include "cluster/hierarchy/dendrogram.hpp"

#include <stdexcept>
#include <string>

#include "base/parallel_algorithms.hpp"

namespace pkd {
namespace {

// The subtrees that the merges so far have made, as sets of points. This is serial, so unlike
// UnionFind it can unite by size, and it keeps a set's node beside its root.
class Subtrees {
 public:
  Subtrees(size_t n, size_t threads) : sets_(n) {
    parallel_each(n, threads, [this](size_t i) { sets_[i] = {uint32_t(i), uint32_t(i), 1}; });
  }

  void prefetch(uint32_t point) const { simd::prefetch(&sets_[point]); }
  void prefetch_parent(uint32_t point) const { prefetch(sets_[point].parent); }

  [[nodiscard]] Merge merge(const Edge& edge, size_t node) const {
    Set* large = find(edge.from);
    Set* small = find(edge.to);
    if (large->size < small->size) std::swap(large, small);
    const auto [left, right] = std::minmax({large->node, small->node});
    small->parent = large->parent;
    large->node = uint32_t(node);
    large->size += small->size;
    return {left, right, edge.weight, large->size};
  }

 private:
  struct Set {
    uint32_t parent;
    uint32_t node;  // this and the size are those of a root
    uint32_t size;
  };

  [[nodiscard]] Set* find(uint32_t i) const {
    while (sets_[i].parent != i) i = sets_[i].parent = sets_[sets_[i].parent].parent;
    return &sets_[i];
  }

  Buffer<Set> sets_;
};

}  // namespace

// Kruskal's algorithm, on edges that are sorted already.
Buffer<Merge> single_linkage(std::span<const Edge> edges, Workers workers) {
  const size_t n = edges.size() + 1;
  const size_t threads = workers.threads(n, kStreamGrain);
  const Subtrees subtrees(n, threads);
  Buffer<Merge> merges(edges.size());
  touch_pages(merges.data(), merges.size() * sizeof(Merge), threads);
  for (size_t i = 0; i < edges.size(); ++i) {
    if (i % kMergesPerCheck == 0) Interrupt::check();
    if (i + kGatherAhead < edges.size()) {
      const Edge& later = edges[i + kGatherAhead];
      const Edge& soon = edges[i + kGatherAhead / 2];
      for (const uint32_t point : {later.from, later.to}) subtrees.prefetch(point);
      for (const uint32_t point : {soon.from, soon.to}) subtrees.prefetch_parent(point);
    }
    merges[i] = subtrees.merge(edges[i], n + i);
  }
  return merges;
}

void require_dendrogram(Dendrogram merges) {
  const size_t n = merges.size() + 1;
  std::vector<bool> merged(2 * n);
  const auto size_of = [&](int64_t node, size_t made) {
    if (node < 0 || size_t(node) >= made || merged[size_t(node)]) return -int64_t(n);
    merged[size_t(node)] = true;
    return size_t(node) < n ? 1 : merges[size_t(node) - n].size;
  };
  parallel_blocks(
      merges.size(), kMergesPerCheck, 1, [&](size_t begin, size_t end, size_t /*thread*/) {
        for (size_t i = begin; i < end; ++i) {
          const int64_t size = size_of(merges[i].left, n + i) + size_of(merges[i].right, n + i);
          if (size < 2 || size != merges[i].size)
            throw std::invalid_argument("the single-linkage tree is damaged, in row " +
                                        std::to_string(i));
        }
      });
}

Buffer<Id> cut_dendrogram(Dendrogram merges, double height, size_t min_size, Workers workers) {
  const size_t n = merges.size() + 1;
  const size_t threads = workers.threads(n, kStreamGrain);
  // Each node's highest ancestor below the cut, which may be the node itself.
  const Buffer<uint32_t> top(2 * n - 1);
  parallel_each(top.size(), threads, [&](size_t node) { top[node] = uint32_t(node); });
  for (size_t i = merges.size(); i-- > 0;) {
    if (i % kMergesPerCheck == 0) Interrupt::check();
    if (merges[i].height < height)
      top[size_t(merges[i].left)] = top[size_t(merges[i].right)] = top[n + i];
  }
  Buffer<Id> labels(n);
  parallel_each(n, threads, [&](size_t point) {
    const size_t size = top[point] < n ? 1 : size_t(merges[top[point] - n].size);
    labels[point] = size < min_size ? kNoise : Id{top[point]};
  });
  number_by_first_row({labels.data(), n}, top.size(), threads);
  return labels;
}

}  // namespace pkd
