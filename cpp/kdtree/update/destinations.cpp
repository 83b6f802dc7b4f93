#include "kdtree/update/destinations.hpp"

namespace pkd {

Destinations::Destinations(const IdSet& set, Rows<double> points, Workers workers)
    : ids_(set), points_(points) {
  const std::span ids(points.ids, points.size);
  if (ids_.is_run()) first_ = ids[0] - Id(ids_.rank(ids[0]));
  if (ids_.came_ascending()) return;
  rows_ = Buffer<size_t>(ids.size());
  parallel_blocks(ids.size(), kSweepGrain, workers.threads(ids.size(), kSweepGrain),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t row = begin; row < end; ++row) {
                      if (row + kGatherAhead < end)
                        simd::prefetch(&rows_[ids_.rank(ids[row + kGatherAhead])]);
                      rows_[ids_.rank(ids[row])] = row;
                    }
                  });
}

// The corner of a leaf's box is in its cell, so it leads there.
const Node* split_crossed(const Storage& storage, const Node& leaf, const double* to) {
  const Box box = storage.box(leaf);
  if (leaf.is_heavy()) return &leaf;
  if (contains(box, {to, to}, storage.dims())) return nullptr;
  for (const Node* node = &storage.root(); node != &leaf;) {
    const bool right = box.lo[node->axis] >= node->split;
    if (right != (to[node->axis] >= node->split)) return node;
    node = &storage.nth(node->children, right);
  }
  return nullptr;
}

}  // namespace pkd
