#include "rtree/packed.hpp"

#include "rtree/str.hpp"

namespace pkd {
namespace {

constexpr size_t kFanout = PackedView::kFanout;

// Node t of a level holds the items order[16 t], order[16 t + 1], ... of the level below.
struct Level {
  Buffer<size_t> order;
  std::vector<size_t> place{};  // each node's number in the breadth-first array

  [[nodiscard]] size_t nodes() const {
    return std::max<size_t>(1, ceil_div(order.size(), kFanout));
  }
  [[nodiscard]] std::span<const size_t> items(size_t node) const {
    return order.span().subspan(node * kFanout, std::min(kFanout, order.size() - node * kFanout));
  }
};

// From the leaves up. Tiling needs only centres, so no box is moved until every node has its place.
std::vector<Level> tile_levels(Boxes boxes, std::span<const Id> ids, size_t threads) {
  std::vector<Level> levels;
  for (Buffer<double> centres = centres_of(boxes, ids, threads);;) {
    const Rows<double> rows{centres.data(), centres.size() / boxes.dims, boxes.dims};
    const size_t team = rows.size < 16384 ? 1 : threads;
    levels.push_back({str_order(rows, kFanout, team)});
    if (rows.size <= kFanout) return levels;
    centres = tile_centres(rows, levels.back().order.span(), kFanout, team);
  }
}

// Returns the number of nodes.
size_t place_breadth_first(std::vector<Level>& levels) {
  levels.back().place = {0};
  std::vector<size_t> row{0};
  size_t placed = 1;
  for (size_t level = levels.size() - 1; level > 0; --level) {
    levels[level - 1].place.resize(levels[level - 1].nodes());
    for (const size_t node : std::exchange(row, {})) {
      for (const size_t child : levels[level].items(node))
        levels[level - 1].place[row.emplace_back(child)] = placed++;
    }
  }
  return placed;
}

}  // namespace

Packed::Packed(Boxes boxes, std::span<const Id> ids, size_t threads) : dims(boxes.dims) {
  std::vector<Level> levels = tile_levels(boxes, ids, threads);
  const size_t count = place_breadth_first(levels);
  first_leaf = count - levels[0].nodes();
  words = Buffer<double>(count * PackedView::node_words(dims));
  const PackedView tree = view();

  const auto fill = [&](size_t level, size_t node) {
    double* out = const_cast<double*>(tree.node(levels[level].place[node]));
    double* entries = out + 2 * dims * kFanout;
    const std::span<const size_t> items = levels[level].items(node);
    if (items.size() < kFanout) std::fill(out, entries + kFanout, NAN);
    size_t below = 0;
    for (size_t i = 0; i < items.size(); ++i) {
      const size_t entry = level == 0 ? size_t(ids[items[i]]) : levels[level - 1].place[items[i]];
      simd::store(entries + i, entry);
      below += level == 0 ? 1 : tree.boxes_below(entry);
      for (size_t d = 0; d < dims; ++d) {
        const size_t filled = level == 0 ? 0 : levels[level - 1].items(items[i]).size();
        out[d * kFanout + i] =
            level == 0 ? boxes[entry].lo[d] : extent(tree.node(entry) + d * kFanout, filled).first;
        out[(dims + d) * kFanout + i] =
            level == 0 ? boxes[entry].hi[d]
                       : extent(tree.node(entry) + (dims + d) * kFanout, filled).second;
      }
    }
    std::fill_n(entries + kFanout, 8, 0.0);
    simd::store(entries + kFanout, below);
  };
  for (size_t level = 0; level < levels.size(); ++level) {
    parallel_blocks(
        levels[level].nodes(), 512, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
          for (size_t node = begin; node < end; ++node) {
            for (const size_t item : level == 0 && node + 2 < end ? levels[0].items(node + 2)
                                                                  : std::span<const size_t>{}) {
              const Box box = boxes[ids.size() == boxes.size ? item : size_t(ids[item])];
              simd::prefetch(box.lo);
              simd::prefetch(box.hi);
              simd::prefetch(&ids[item]);
            }
            fill(level, node);
          }
        });
  }
}

}  // namespace pkd
