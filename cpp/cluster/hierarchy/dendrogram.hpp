// The single-linkage hierarchy of a spanning tree, and flat clusterings that are cut from it.
#pragma once

#include "cluster/hierarchy/spanning_tree.hpp"
#include "cluster/numbering.hpp"

namespace pkd {

// Nodes below n are points, and merge i makes node n + i, as in SciPy. Heights ascend.
struct Merge {
  int64_t left;
  int64_t right;
  double height;
  int64_t size;  // in points
};
using Dendrogram = std::span<const Merge>;

// The merges that the sorted edges of a spanning tree make. The lower node is on the left.
Buffer<Merge> single_linkage(std::span<const Edge> edges, Workers workers);

// Throws unless each merge joins earlier nodes, for a dendrogram that comes from outside.
void require_dendrogram(Dendrogram merges);

// The labels of the clusters that merges below `height` make. Those of fewer than `min_size` points
// are noise.
Buffer<Id> cut_dendrogram(Dendrogram merges, double height, size_t min_size, Workers workers);

// A serial pass over the merges looks for an interrupt after this many.
inline constexpr size_t kMergesPerCheck = 65536;

}  // namespace pkd
