// The nodes that an update touches, found from the top down and repaired from the bottom up.
#pragma once

#include "kdtree/sieve.hpp"

namespace pkd {

struct Visit {
  static constexpr size_t kNoParent = SIZE_MAX;

  Node* node;
  size_t parent;
  size_t begin = 0;  // the rows of the batch that belong below the node
  size_t end = 0;
  size_t changed = 0;  // how many points come or go below it
  bool rebuilt = false;
  bool retired = false;   // an ancestor is rebuilt
  bool in_grace = false;  // node->grace > 0, noted to save another trip to the node
};

// Parents come before their children.
using Trail = std::vector<Visit>;

// The top of the tree is visited once; each branch below it is one parallel task.
struct Route {
  Trail top;
  std::vector<Trail> branches;  // the first visit's parent is in `top`

  // Calls f(trail, thread) for the branches, in parallel.
  template <class F>
  void for_each_branch(size_t threads, const F& f) {
    parallel_for(branches.size(), threads,
                 [&](size_t branch, size_t thread) { f(branches[branch], thread); });
  }
};

// Adds a child to a trail. Trails grow breadth first, so its memory arrives before it is needed.
PKD_INLINE void extend(Trail& trail, const Visit& visit) {
  simd::prefetch(visit.node);
  trail.push_back(visit);
}

// How many visits ahead to prefetch a leaf's points.
inline constexpr size_t kLookAhead = 8;

// A batch of rows on its way down a tree. At each inner node, enter(visit, rows that go left) is
// asked whether to go on.
class Batch {
 public:
  Batch(const Storage& storage, Rows<double> rows)
      : storage_(storage), rows_(rows), order_(rows.size) {}

  // The number, in rows(), of the i-th row in tree order.
  [[nodiscard]] std::span<size_t> order(const Visit& visit) const {
    return {&order_[visit.begin], visit.end - visit.begin};
  }
  [[nodiscard]] Rows<double> rows() const { return rows_; }

  // Sieves the batch through skeletons of the tree, until every branch has a task's worth of rows.
  Route sieve_down(size_t threads, FunctionRef<bool(Visit&, size_t)> enter);

  // Takes a branch's rows the rest of the way to the leaves.
  template <class Enter>
  void partition_down(Trail& trail, const Enter& enter) const {
    size_t* const order = order_.data();
    const Rows<double> rows = rows_;
    trail.reserve(std::min(8 * (trail[0].end - trail[0].begin), trail[0].node->size / 16) + 32);
    for (size_t at = 0; at < trail.size(); ++at) {
      const Node& node = *trail[at].node;
      if (node.is_leaf()) continue;
      const size_t begin = trail[at].begin;
      const size_t end = trail[at].end;
      const double* values = rows.data + node.axis;
      size_t middle = begin;
      for (size_t i = begin; i < end; ++i) {
        const bool goes_left = values[order[i] * rows.stride] < node.split;
        std::swap(order[i], order[middle]);
        middle += goes_left;
      }
      if (!enter(trail[at], middle - begin)) continue;
      if (middle > begin) extend(trail, {&Storage::left(node), at, begin, middle});
      if (middle < end) extend(trail, {&storage_.right(node), at, middle, end});
    }
  }

 private:
  BucketOffsets sieve_rows(const Skeleton& skeleton, const Visit& visit, size_t threads);

  const Storage& storage_;
  Rows<double> rows_;
  Buffer<double> sieved_;
  Buffer<size_t> order_;
};

// Rows enough to repay a thread.
inline constexpr size_t kUpdateGrain = 256;

}  // namespace pkd
