// The depth-first walks of several queries, which take turns a node at a time.
//
// A walk on its own waits for each node to arrive from memory, and mispredicts which way it goes.
// Here a step has no branch, and what it asks of memory arrives during the other walks' turns. Each
// walk visits the nearer child first, and its bound shrinks as it would in traversal.hpp.
#pragma once

#include <deque>

#include "search/leaf_prefetcher.hpp"
#include "search/queries.hpp"
#include "search/traversal.hpp"

namespace pkd {

// Job is as in driver.hpp.
template <class Job>
class InterleavedWalks {
 public:
  static constexpr size_t kWalks = 64;

  // `most_per_leaf` is the plan's interleave_up_to.
  InterleavedWalks(const Storage& storage, const Job& job, Mask mask, double most_per_leaf,
                   size_t thread)
      : storage_(storage),
        job_(job),
        mask_(mask),
        most_per_leaf_(most_per_leaf),
        thread_(thread),
        prefetcher_(storage) {}

  // Delivers the results of up to kWalks queries. If they crowd into few leaves, or the tree is
  // too deep for the walks' stacks, it delivers none, and returns false.
  [[gnu::noinline]] bool answer(Chunk queries) {
    if (!find_home_leaves(queries) || is_crowded()) return false;
    start(queries);
    scan_leaves();
    push_siblings();
    while (active_count_ > 0) {
      test_top_nodes();
      if (!open_top_nodes()) return false;
      scan_leaves();
    }
    for (size_t i = 0; i < count_; ++i)
      job_.finish(*walks_[i].collector, queries[i], queries.id(i), thread_);
    return true;
  }

 private:
  using Collector = typename Job::Collector;
  static constexpr size_t kDims = Job::Metric::kDims;
  static constexpr size_t kMostLevels = 48;  // only ties make a tree deeper
  static constexpr size_t kLeavesAhead = 2;  // of the one being scanned, when they are prefetched
  static constexpr size_t kLeavesPerCheck = 1024;  // between looks at the clock

  struct Walk {
    double query[kDims];
    double bound;
    Collector* collector;
    const Node* leaf;                    // to scan next
    const Node** top;                    // of the stack
    const Node* stack[kMostLevels + 1];  // the first entry is only there to be prefetched
  };
  // What becomes of the node on top of a stack.
  struct Outcome {
    const Node* near;
    const Node* far;
    uint8_t opened;
    uint8_t far_too;
    uint8_t scanned;
  };

  // The child on the side of the split where a query lies, or the other. `gap` is the query's
  // coordinate less the split. Its sign bit is used so that no compiler makes a branch of this.
  PKD_INLINE static const Node* child(const Node& node, double gap, bool near) {
    const int64_t left = std::bit_cast<int64_t>(gap) >> 63;
    return std::bit_cast<const Node*>(std::bit_cast<int64_t>(node.children) +
                                      ((near ? ~left : left) & int64_t{node_bytes(kDims)}));
  }

  // A leaf has no axis. Its gap is meaningless, and callers discard it.
  PKD_INLINE static double gap_of(const double* query, const Node& node) {
    return query[node.axis & ~(node.axis >> 31)] - node.split;
  }

  // Takes every query down to the leaf that it falls in, a level at a time.
  PKD_INLINE bool find_home_leaves(Chunk queries) {
    count_ = queries.size;
    std::fill_n(paths_[0], count_, &storage_.root());
    for (levels_ = 0; descend(queries, levels_);) {
      if (++levels_ == kMostLevels) return false;
    }
    return true;
  }

  // A walk that has reached its leaf stays there, with gaps of NaN. Returns whether any has not.
  PKD_INLINE bool descend(Chunk queries, size_t level) {
    std::fill(gaps_[level] + count_, gaps_[level] + round_up(count_, simd::kLanes), kNaN);
    int64_t all_leaves = -1;
    for (size_t i = 0, count = count_; i < count; ++i) {
      const Node& node = *paths_[level][i];
      const int64_t leaf = node.axis >> 31;  // all ones or none
      const double gap = gap_of(queries[i], node);
      const auto next = std::bit_cast<int64_t>(child(node, gap, true));
      simd::store(&gaps_[level][i], std::bit_cast<int64_t>(gap) | leaf);
      simd::prefetch(paths_[level + 1][i] = std::bit_cast<const Node*>(
                         (next & ~leaf) | (std::bit_cast<int64_t>(&node) & leaf)));
      all_leaves &= leaf;
    }
    return !all_leaves;
  }

  // The queries come in the tree's order, so those of one leaf are adjacent.
  [[nodiscard]] PKD_INLINE bool is_crowded() const {
    size_t leaves = 1;
    for (size_t i = 1; i < count_; ++i) leaves += paths_[levels_][i] != paths_[levels_][i - 1];
    return double(count_) > most_per_leaf_ * double(leaves);
  }

  PKD_INLINE void start(Chunk queries) {
    for (size_t i = held_.size(); i < count_; ++i)
      walks_[i].collector = &held_.emplace_back(job_).collector;
    for (size_t i = 0; i < queries.size; ++i) {
      Walk& walk = *(leaves_[i] = &walks_[i]);
      std::copy_n(queries[i], kDims, walk.query);
      walk.stack[0] = walk.leaf = paths_[levels_][i];
      walk.top = walk.stack;
      const Id tag = queries.id(i);
      job_.prefetch(tag);
      job_.start(*walk.collector, job_.bound(queries[i], tag), tag);
    }
    leaf_count_ = count_;
  }

  // Fills each stack with the children that its walk passed by and whose splits lie within its
  // bound, the deepest on top.
  PKD_INLINE void push_siblings() {
    alignas(64) double bounds[kWalks]{};
    for (size_t i = 0; i < count_; ++i) bounds[i] = walks_[i].bound;
    uint64_t pushed = 0;
    for (size_t level = 0; level < levels_; ++level) {
      uint64_t near = 0;
      for (size_t i = 0; i < count_; i += simd::kLanes) {
        const simd::Doubles gaps = simd::load(gaps_[level] + i);
        near |= uint64_t{simd::at_most(gaps * gaps, simd::load(bounds + i))} << i;
      }
      pushed |= near;
      for_each_bit(near, [&](size_t i) PKD_LAMBDA {
        *++walks_[i].top = child(*paths_[level][i], gaps_[level][i], false);
      });
    }
    active_count_ = 0;
    for_each_bit(pushed, [&](size_t i) PKD_LAMBDA {
      simd::prefetch_span(*walks_[i].top, node_bytes(kDims));
      active_[active_count_++] = &walks_[i];
    });
  }

  // This is apart from what follows so that no load waits for the address of an earlier store.
  PKD_INLINE void test_top_nodes() {
    for (size_t i = 0, count = active_count_; i < count; ++i) {
      Walk& walk = *active_[i];
      const Node& node = *(walk.leaf = *walk.top);
      const bool reached = min_distance(job_.metric, walk.query, box_of(node, kDims)) <= walk.bound;
      const bool opened = reached & !node.is_leaf();
      const double gap = gap_of(walk.query, node);
      outcomes_[i] = {child(node, gap, true), child(node, gap, false), opened,
                      uint8_t(opened & (gap * gap <= walk.bound)), uint8_t(reached & !opened)};
    }
  }

  // Everything is written, and only what is right is kept. Returns false if a stack is full.
  PKD_INLINE bool open_top_nodes() {
    size_t active = 0;
    size_t leaves = 0;
    for (size_t i = 0, count = active_count_; i < count; ++i) {
      Walk& walk = *active_[i];
      const Outcome outcome = outcomes_[i];
      const Node** top = walk.top;
      if (top == walk.stack + kMostLevels) [[unlikely]]
        return false;
      *top = outcome.far;
      top += outcome.far_too;
      *top = outcome.near;
      walk.top = top += outcome.opened - 1;
      simd::prefetch_span(*top, node_bytes(kDims));
      leaves_[leaves] = active_[active] = &walk;
      leaves += outcome.scanned;
      active += top != walk.stack;
    }
    active_count_ = active;
    leaf_count_ = leaves;
    return true;
  }

  [[gnu::noinline]] void scan_leaves() {
    const size_t count = leaf_count_;
    for (size_t i = 0; i < std::min(kLeavesAhead, count); ++i) prefetcher_(*leaves_[i]->leaf);
    size_t measured = 0;
    for (size_t i = 0; i < count; ++i) {
      if (i + kLeavesAhead < count) prefetcher_(*leaves_[i + kLeavesAhead]->leaf);
      Walk& walk = *leaves_[i];
      measured += walk.leaf->measured_size();
      collect_leaf(storage_, *walk.leaf, job_.metric, walk.query, *walk.collector, mask_);
      walk.bound = walk.collector->bound();
    }
    measured_.count += measured;
    unchecked_ += count;
    if (unchecked_ < kLeavesPerCheck) return;
    unchecked_ = 0;
    Interrupt::check();
  }

  const Storage& storage_;
  const Job& job_;
  Mask mask_;
  double most_per_leaf_;
  size_t thread_;
  LeafPrefetcher prefetcher_;
  std::deque<CollectorOf<Job>> held_;
  size_t unchecked_ = 0;
  Tally measured_{work_done.measured};

  // These describe the queries in hand.
  size_t count_ = 0;
  // The way down to the home leaves, by level and walk.
  const Node* paths_[kMostLevels + 1][kWalks];
  alignas(64) double gaps_[kMostLevels][kWalks];
  size_t levels_ = 0;
  Walk walks_[kWalks];
  Walk* active_[kWalks];  // the walks that have nodes on their stacks
  Outcome outcomes_[kWalks];
  size_t active_count_ = 0;
  Walk* leaves_[kWalks];  // the walks that have a leaf to scan
  size_t leaf_count_ = 0;
};

}  // namespace pkd
