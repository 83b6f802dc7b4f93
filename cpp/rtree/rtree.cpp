#include "rtree/rtree.hpp"

#include <cfloat>

#include "rtree/sort_tile_recursive.hpp"

namespace pkd {
namespace {

constexpr size_t kBoxesPerThread = 8192;  // packing fewer does not repay waking one
constexpr size_t kQueriesPerThread = 64;  // nor does answering fewer
// Ordering pays once the nodes leave the cache and there are queries enough to share them.
constexpr size_t kOutOfCache = 100'000;
constexpr size_t kWorthOrdering = 4096;
constexpr size_t kQueriesPerTile = 64;
// Queries differ widely in cost, so tasks are small; ordered ones keep a few tiles together.
constexpr size_t kQueriesPerTask = 32;
constexpr size_t kOrderedPerTask = 4 * kQueriesPerTile;
constexpr size_t kQueriesAhead = 4;      // longer than a miss takes
constexpr size_t kNodesPerCheck = 1024;  // fewer cost little more than the clock

struct Scratch {
  std::vector<size_t> queue;
  HitList found;
};

size_t query_threads(Boxes queries, Workers workers) {
  return workers.threads(queries.size, kQueriesPerThread);
}

// An order in which neighbouring queries find the same nodes in cache; empty if that would not pay.
Buffer<size_t> query_order(const RTree& tree, Boxes queries, size_t threads) {
  if (queries.size < kWorthOrdering || tree.size() < kOutOfCache) return {};
  const Buffer<double> corners(queries.size * queries.dims);
  for (size_t i = 0; i < corners.size(); ++i)
    corners[i] = std::clamp(queries.lo[i], -DBL_MAX, DBL_MAX);
  return str_order({corners.data(), queries.size, queries.dims}, kQueriesPerTile, threads);
}

// Calls f(row, scratch, thread).
template <class F>
void for_each_query(const RTree& tree, Boxes queries, size_t threads, const F& f) {
  const Buffer<size_t> order = query_order(tree, queries, threads);
  PerThread<Scratch> scratch(threads);
  parallel_blocks(queries.size, order.size() ? kOrderedPerTask : kQueriesPerTask, threads,
                  [&](size_t begin, size_t end, size_t thread) {
                    for (size_t i = begin; i < end; ++i) {
                      if (order.size() && i + kQueriesAhead < end) {
                        simd::prefetch(queries[order[i + kQueriesAhead]].lo);
                        simd::prefetch(queries[order[i + kQueriesAhead]].hi);
                      }
                      f(order.size() ? order[i] : i, scratch.get(thread), thread);
                      if (scratch.get(thread).queue.size() > kNodesPerCheck) Interrupt::check();
                    }
                  });
}

}  // namespace

RTree::RTree(Boxes boxes, bool allow_empty, Workers workers)
    : size_(boxes.size),
      packed_(boxes, checked_ids(boxes, allow_empty).span(),
              workers.threads(boxes.size, kBoxesPerThread)) {}

Hits query_box(const RTree& tree, Boxes queries, Workers workers) {
  const PackedView view = tree.packed().view();
  const size_t threads = query_threads(queries, workers);
  return HitSink::collect(queries.size, threads, {}, [&](HitSink& sink) {
    for_each_query(tree, queries, threads, [&](size_t row, Scratch& scratch, size_t thread) {
      if (sink.counting()) return sink.set_count(row, view.count(queries[row], scratch.queue));
      sink.prefetch(row);
      HitList& found = scratch.found;
      found.size = 0;
      view.search(queries[row], scratch.queue, [&](size_t leaf, uint64_t mask) {
        found.make_room(PackedView::kFanout);
        Id* out = found.ids.data() + found.size;
        found.size += size_t(std::popcount(mask));
        for_each_bit(mask, [&](size_t i) { *out++ = view.entry(leaf, i); });
      });
      sink.add(row, found, thread);
    });
  });
}

Buffer<int64_t> count_box(const RTree& tree, Boxes queries, Workers workers) {
  const PackedView view = tree.packed().view();
  Buffer<int64_t> counts(queries.size);
  for_each_query(tree, queries, query_threads(queries, workers),
                 [&](size_t row, Scratch& scratch, size_t /*thread*/) {
                   counts[row] = int64_t(view.count(queries[row], scratch.queue));
                 });
  return counts;
}

Buffer<uint64_t> write_image(const RTree& tree) {
  const size_t width = 2 * tree.dims();
  const size_t words = tree.size() * width;
  ImageWriter writer(ImageKind::kRTree, 3, words);
  std::fill_n(writer.payload(), words, std::bit_cast<uint64_t>(double{NAN}));
  const PackedView view = tree.packed().view();
  for (size_t leaf = view.first_leaf; leaf < tree.packed().nodes(); ++leaf) {
    for (size_t i = 0; i < view.boxes_below(leaf); ++i) {
      uint64_t* row = writer.payload() + size_t(view.entry(leaf, i)) * width;
      for (size_t d = 0; d < width; ++d)
        row[d] = std::bit_cast<uint64_t>(view.node(leaf)[d * PackedView::kFanout + i]);
    }
  }
  writer.put(tree.dims());
  writer.put(tree.size());
  writer.put(checksum({writer.payload(), words}));
  return writer.finish();
}

Boxes read_boxes(std::span<const uint8_t> image) {
  ImageReader reader(image, ImageKind::kRTree);
  const size_t dims = reader.get();
  const size_t size = reader.get();
  const Words payload = reader.payload();
  require_intact(reader.get() == checksum(payload), "its boxes fail their checksum");
  require_intact(dims > 0 && dims <= kMaxDims && payload.size() % (2 * dims) == 0 &&
                     payload.size() / (2 * dims) == size && reader.table_left() == 0,
                 "its size is impossible");
  const auto* corners = reinterpret_cast<const double*>(payload.data());
  return {corners, corners + dims, size, dims, 2 * dims};
}

}  // namespace pkd
