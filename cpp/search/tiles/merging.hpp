// Puts together what several tiles have found.
#pragma once

#include "kdtree/tree.hpp"
#include "search/results/hit_rules.hpp"

namespace pkd {

// What one tile has found for some queries. Query rows[i] has the next counts[i] of the hits.
struct TileHits {
  std::span<const Id> rows;
  std::span<const int64_t> counts;
  std::span<const Id> ids;
  std::span<const double> distances;  // may be empty

  // They come from a file, so this throws unless they fit each other and so many queries.
  void require_consistent(size_t queries) const;
};

// Each query has a row of its k nearest so far. Adds hits that are in order of distance and id.
void merge_nearest(const TileHits& hits, size_t k, double* distances, Id* ids);

// Copies the hits to the free places in their rows of a result. `next` has the first of those.
void append_hits(const TileHits& hits, std::span<int64_t> next, HitsView result);

// Orders each row by distance and id.
void sort_hits(HitsView hits, Workers workers);

// Writes the points whose ids are in [first, last), in order. The tree has all of those ids.
template <class T>
void copy_points_between(const Storage& storage, Id first, Id last, T* out) {
  with_dims(storage.dims(), [&](auto dims) {
    storage.for_each_leaf(1, [&](const Node& node, size_t /*offset*/, size_t /*thread*/) {
      const Leaf leaf = storage.leaf(node);
      for (size_t i = 0; i < node.size; ++i) {
        if (leaf.ids[i] < first || leaf.ids[i] >= last) continue;
        T* const row = out + size_t(leaf.ids[i] - first) * dims;
        for (size_t d = 0; d < dims; ++d)
          row[d] = node.is_heavy() ? T(storage.box(node).lo[d]) : leaf.column<T>(d)[i];
      }
    });
  });
}

}  // namespace pkd
