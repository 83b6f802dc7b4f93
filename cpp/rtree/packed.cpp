#include "rtree/packed.hpp"

#include "rtree/sort_tile_recursive.hpp"

namespace pkd {
namespace {

constexpr size_t kFanout = PackedView::kFanout;
constexpr size_t kLeastSharedLevel = 16384;  // items; fewer are tiled before a thread wakes
constexpr size_t kLeavesPerTask = 128;
constexpr size_t kInnerNodesPerTask = kLeavesPerTask / kFanout;  // each reads 16 whole children

// Node t of a level holds the items order[16 t], order[16 t + 1], ... of the level below.
struct Level {
  Buffer<size_t> order;
  Buffer<size_t> place{};  // each node's number in the breadth-first array

  [[nodiscard]] size_t nodes() const {
    return std::max<size_t>(1, ceil_div(order.size(), kFanout));
  }
};

// From the leaves up. Tiling needs only centres, so no box is moved until every node has its place.
std::vector<Level> tile_levels(Boxes boxes, std::span<const Id> ids, size_t threads) {
  std::vector<Level> levels;
  for (Buffer<double> centers = centers_of(boxes, ids, threads);;) {
    const Rows<double> rows{centers.data(), centers.size() / boxes.dims, boxes.dims};
    const size_t team = rows.size < kLeastSharedLevel ? 1 : threads;
    levels.push_back({str_order(rows, kFanout, team)});
    if (rows.size <= kFanout) return levels;
    centers = tile_centers(rows, levels.back().order.span(), kFanout, team);
  }
}

// Returns the number of nodes. The children of a level's nodes follow in the order of those nodes,
// all of which are full but the last tile.
size_t place_breadth_first(std::vector<Level>& levels, size_t threads) {
  levels.back().place = Buffer<size_t>(1);
  levels.back().place[0] = 0;
  size_t first = 0;  // the place of the level's first node
  for (size_t level = levels.size() - 1; level > 0; --level) {
    const Level& parents = levels[level];
    const Buffer<size_t>& place = levels[level - 1].place = Buffer<size_t>(parents.order.size());
    const size_t first_child = first + parents.nodes();
    const size_t last_tile = parents.place.end()[-1];
    const size_t missing = parents.nodes() * kFanout - parents.order.size();
    parallel_blocks(
        parents.nodes(), kLeavesPerTask, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
          for (size_t node = begin; node < end; ++node) {
            const size_t own = parents.place[node];
            size_t next = first_child + (own - first) * kFanout - (own > last_tile ? missing : 0);
            for (const size_t child : tile(parents.order, node, kFanout)) place[child] = next++;
          }
        });
    first = first_child;
  }
  return first + levels[0].nodes();
}

}  // namespace

Packed::Packed(Boxes boxes, std::span<const Id> ids, size_t threads) : dims(boxes.dims) {
  std::vector<Level> levels = tile_levels(boxes, ids, threads);
  const size_t count = place_breadth_first(levels, threads);
  first_leaf = count - levels[0].nodes();
  words = Buffer<double>(count * PackedView::node_words(dims));
  touch_pages(words.data(), words.size() * sizeof(double), threads);
  const PackedView tree = view();

  // Gives a node its entries; corner(item, d) is an item's low on axis d, or its high on d - dims.
  const auto fill = [&](const Level& level, size_t node, const auto& entry_of, const auto& corner,
                        size_t below) {
    double* out = const_cast<double*>(tree.node(level.place[node]));
    double* entries = out + 2 * tree.dims * kFanout;
    const std::span<const size_t> items = tile(level.order, node, kFanout);
    if (items.size() < kFanout) std::fill(out, entries + kFanout, kNaN);
    const bool is_leaf = level.place[node] >= first_leaf;
    Id lowest_id = INT64_MAX;
    for (size_t i = 0; i < items.size(); ++i) {
      const size_t entry = entry_of(items[i]);
      lowest_id = std::min(lowest_id, is_leaf ? Id(entry) : tree.lowest_id(entry));
      simd::store(entries + i, entry);
      for (size_t d = 0; d < 2 * tree.dims; ++d) out[d * kFanout + i] = corner(entry, d);
    }
    std::fill_n(entries + kFanout, 8, 0.0);
    simd::store(entries + kFanout, below);
    simd::store(entries + kFanout + 1, lowest_id);
  };

  const auto id_of = [&](size_t item) {
    return ids.size() == boxes.size ? item : size_t(ids[item]);
  };
  const auto box_corner = [boxes](size_t id, size_t d) {
    return d < boxes.dims ? boxes[id].lo[d] : boxes[id].hi[d - boxes.dims];
  };
  parallel_blocks(
      levels[0].nodes(), kLeavesPerTask, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
        for (size_t node = begin; node < end; ++node) {
          if (node + 2 < end) {
            for (const size_t item : tile(levels[0].order, node + 2, kFanout)) {
              simd::prefetch(boxes[id_of(item)].lo);
              simd::prefetch(boxes[id_of(item)].hi + dims - 1);
            }
            tree.prefetch(levels[0].place[node + 2]);
          }
          fill(levels[0], node, id_of, box_corner, tile(levels[0].order, node, kFanout).size());
        }
      });

  const auto node_corner = [&](size_t child, size_t d) {
    const auto [lowest, highest] = extent(tree.node(child) + d * kFanout, tree.entries(child));
    return d < dims ? lowest : highest;
  };
  for (size_t level = 1; level < levels.size(); ++level) {
    const auto place_of = [&](size_t item) { return levels[level - 1].place[item]; };
    parallel_blocks(levels[level].nodes(), kInnerNodesPerTask, threads,
                    [&](size_t begin, size_t end, size_t /*thread*/) {
                      for (size_t node = begin; node < end; ++node) {
                        size_t below = 0;
                        for (const size_t item : tile(levels[level].order, node, kFanout))
                          below += tree.boxes_below(place_of(item));
                        fill(levels[level], node, place_of, node_corner, below);
                      }
                    });
  }
}

}  // namespace pkd
