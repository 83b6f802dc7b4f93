#include "search/range/orthogonal.hpp"

#include "base/instrumentation.hpp"
#include "geometry/wrapped_box.hpp"
#include "search/planner.hpp"

namespace pkd {
namespace {

class BoxSearcher {
 public:
  explicit BoxSearcher(const Tree& tree) : storage_(tree.storage()) {
    if (!tree.settings().period.empty()) wrap_.emplace(tree.settings().period);
  }

  size_t count(Box box) {
    size_t total = 0;
    search(
        box, [&](const Node& node) { total += node.size; },
        [&](const Node& /*leaf*/, size_t /*base*/, uint64_t mask) {
          total += size_t(std::popcount(mask));
        });
    return total;
  }

  const HitList& report(Box box) {
    found_.size = 0;
    search(
        box, [&](const Node& node) { report_all(node); },
        [&](const Node& leaf, size_t base, uint64_t mask) {
          const Id* ids = storage_.leaf(leaf).ids + base;
          found_.make_room(64);
          Id* out = found_.ids.data() + found_.size;
          found_.size += size_t(std::popcount(mask));
          for_each_bit(mask, [&](size_t i) { *out++ = ids[i]; });
        });
    return found_;
  }

 private:
  template <class Whole, class Some>
  void search(Box box, const Whole& whole, const Some& some) {
    wrap_ ? walk((*wrap_)(box), whole, some) : walk(box, whole, some);
  }

  // Breadth first, so that many nodes are on their way from memory at once.
  template <class Query, class Whole, class Some>
  void walk(Query box, const Whole& whole, const Some& some) {
    with_dims(storage_.dims(), [&](auto dims) {
      queue_.assign(1, &storage_.root());
      leaves_.clear();
      for (size_t at = 0; at < queue_.size(); ++at) {
        const Node& node = *queue_[at];
        if (!overlaps(box, storage_.box(node), dims)) continue;
        if (contains(box, storage_.box(node), dims)) {
          whole(node);
        } else if (node.is_leaf()) {
          leaves_.push_back(&node);
        } else {
          Storage::prefetch_children(node);
          bool both = false;
          if constexpr (std::is_same_v<Query, WrappedBox>) both = box.wraps(size_t(node.axis));
          if (both || box.lo[node.axis] < node.split) queue_.push_back(&Storage::left(node));
          if (both || box.hi[node.axis] >= node.split) queue_.push_back(&storage_.right(node));
        }
      }
    });
    for (const Node* leaf : leaves_) {
      measured_.count += leaf->size;
      for (size_t base = 0; base < leaf->size; base += 64)
        some(*leaf, base, storage_.in_box(*leaf, base, box));
    }
  }

  void report_all(const Node& top) {
    found_.make_room(top.size);
    storage_.walk(
        top,
        [&](const Node& node) {
          if (!node.is_leaf()) return true;
          std::copy_n(storage_.leaf(node).ids, node.size, found_.ids.data() + found_.size);
          found_.size += node.size;
          return false;
        },
        stack_);
  }

  const Storage& storage_;
  std::optional<BoxWrapper> wrap_;  // for a periodic tree
  std::vector<const Node*> queue_;
  std::vector<const Node*> leaves_;
  std::vector<const Node*> stack_;
  HitList found_;
  Tally measured_{work_done.measured};
};

// Calls f(searcher, row, thread) for each box, in the tree order of their low corners.
template <class F>
void for_each_box(const Tree& tree, Boxes boxes, BoxPlan plan, const F& f) {
  const ProgressPhase phase("searching");
  PerThread<BoxSearcher> searchers(plan.threads);
  const Queries corners(Rows<double>{boxes.lo, boxes.size, boxes.dims});
  corners.for_each_chunk(tree, plan.order, plan.threads, [&](Chunk chunk, size_t thread) {
    BoxSearcher& searcher = searchers.get(thread, tree);
    for (size_t i = 0; i < chunk.size; ++i) {
      Interrupt::check();
      f(searcher, size_t(chunk.id(i)), thread);
    }
  });
}

void count_into(const RowCounts& counts, const Tree& tree, Boxes boxes, BoxPlan plan) {
  for_each_box(tree, boxes, plan, [&](BoxSearcher& searcher, size_t row, size_t thread) {
    counts.set(row, searcher.count(boxes[row]), thread);
  });
}

}  // namespace

Hits query_box(const Tree& tree, Boxes boxes, Workers workers) {
  const BoxPlan plan =
      plan_box_reports(boxes.size, [&] { return BoxSearcher(tree).count(boxes[0]); }, workers);
  const auto list = [&](HitSink& sink) {
    for_each_box(tree, boxes, plan, [&](BoxSearcher& searcher, size_t row, size_t thread) {
      sink.add(row, searcher.report(boxes[row]), thread);
    });
  };
  return HitSink::collect(
      boxes.size, plan.threads, {.small_ids = tree.issued() <= UINT32_MAX}, list,
      [&](const RowCounts& counts) { count_into(counts, tree, boxes, plan); }, tree.size());
}

Buffer<int64_t> count_box(const Tree& tree, Boxes boxes, Workers workers) {
  Buffer<int64_t> counts(boxes.size);
  count_into({counts.data()}, tree, boxes, plan_boxes(boxes.size, workers));
  return counts;
}

}  // namespace pkd
