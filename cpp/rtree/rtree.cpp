#include "rtree/rtree.hpp"

#include "rtree/batches.hpp"

namespace pkd {
namespace {

constexpr size_t kBoxesPerThread = 8192;  // packing fewer does not repay waking one

struct BoxScratch {
  std::vector<size_t> queue;
  HitList found;
};

void count_into(const RowCounts& counts, PackedView view, Boxes queries, const QueryBatch& batch) {
  PerThread<std::vector<size_t>> queues(batch.plan.threads);
  batch.run([&](size_t row) { counts.prefetch(row); },
            [&](size_t row, size_t thread) {
              counts.set(row, view.count(queries[row], queues.get(thread)), thread);
              return queues.get(thread).size();
            });
}

void list_into(HitSink& sink, PackedView view, Boxes queries, const QueryBatch& batch) {
  PerThread<BoxScratch> scratches(batch.plan.threads);
  batch.run([&](size_t row) { sink.prefetch(row); },
            [&](size_t row, size_t thread) {
              BoxScratch& scratch = scratches.get(thread);
              HitList& found = scratch.found;
              found.size = 0;
              view.search(queries[row], scratch.queue, [&](size_t leaf, uint64_t mask) {
                found.make_room(PackedView::kFanout);
                Id* out = found.ids.data() + found.size;
                found.size += size_t(std::popcount(mask));
                for_each_bit(mask, [&](size_t i) { *out++ = view.entry(leaf, i); });
              });
              sink.add(row, found, thread);
              return scratch.queue.size();
            });
}

}  // namespace

RTree::RTree(Boxes boxes, bool allow_empty, Workers workers)
    : size_(boxes.size),
      packed_(boxes,
              checked_ids(boxes, allow_empty, workers.threads(boxes.size, kStreamGrain)).span(),
              workers.threads(boxes.size, kBoxesPerThread)) {}

double RTree::finest() const {
  return finest_.get([this] {
    const PackedView view = packed_.view();
    Magnitudes all;
    for (size_t leaf = view.first_leaf; leaf < packed_.nodes(); ++leaf)
      all.include(magnitudes_of(Rows<double>{view.node(leaf), PackedView::kFanout, 2 * dims()}));
    return all.finest;
  });
}

Hits query_box(const RTree& tree, Boxes queries, Workers workers) {
  const PackedView view = tree.packed().view();
  const QueryBatch batch(tree, queries, workers);
  return HitSink::collect(
      queries.size, batch.plan.threads, {},
      [&](HitSink& sink) { list_into(sink, view, queries, batch); },
      [&](const RowCounts& counts) { count_into(counts, view, queries, batch); });
}

Buffer<int64_t> count_box(const RTree& tree, Boxes queries, Workers workers) {
  Buffer<int64_t> counts(queries.size);
  count_into({counts.data()}, tree.packed().view(), queries, QueryBatch(tree, queries, workers));
  return counts;
}

Buffer<uint64_t> write_image(const RTree& tree) {
  const size_t width = 2 * tree.dims();
  const size_t words = tree.size() * width;
  ImageOutput output;
  ImageWriter writer(output, ImageKind::kRTree, 3, words);
  uint64_t* const payload = output.next(words);
  std::fill_n(payload, words, std::bit_cast<uint64_t>(kNaN));
  const PackedView view = tree.packed().view();
  for (size_t leaf = view.first_leaf; leaf < tree.packed().nodes(); ++leaf) {
    for (size_t i = 0; i < view.boxes_below(leaf); ++i) {
      uint64_t* row = payload + size_t(view.entry(leaf, i)) * width;
      for (size_t d = 0; d < width; ++d)
        row[d] = std::bit_cast<uint64_t>(view.node(leaf)[d * PackedView::kFanout + i]);
    }
  }
  writer.put(tree.dims());
  writer.put(tree.size());
  writer.put(checksum({payload, words}));
  writer.end_table();
  writer.finish();
  return output.finish();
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
