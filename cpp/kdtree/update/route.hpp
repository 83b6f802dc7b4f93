// The nodes that an update touches, found from the top down and repaired from the bottom up.
#pragma once

#include "base/instrumentation.hpp"
#include "kdtree/sieve.hpp"

namespace pkd {

struct Visit {
  static constexpr size_t kNoParent = SIZE_MAX;

  Visit(Node* visited, size_t above, size_t first = 0, size_t last = 0)
      : node(visited), parent(above), begin(first), end(last) {}

  Node* node;
  size_t parent;
  size_t begin;  // the rows of the batch that belong below the node
  size_t end;
  size_t changed = 0;  // how many points come or go below it
  bool rebuilt = false;
  bool retired = false;  // an ancestor is rebuilt
};

// Parents come before their children.
using Trail = std::vector<Visit>;

// The top of the tree is visited once; each branch below it is one parallel task.
struct Route {
  Trail top;
  std::vector<Visit> branches;  // their parents are in `top`
};

// Adds a child to a trail. Trails grow breadth first, so what lies below it has time to arrive.
PKD_INLINE void extend(const Storage& storage, Trail& trail, Node& child, size_t parent,
                       size_t begin = 0, size_t end = 0) {
  const void* below = child.is_leaf() ? &child : child.children;
  constexpr size_t kMostBytes = 512;  // in many dimensions, the hardware follows the rest
  // Nodes are aligned to half a line.
  simd::prefetch(below, std::min(2 * storage.node_bytes() + simd::kCacheLine / 2, kMostBytes));
  trail.push_back({&child, parent, begin, end});
}

// Calls each stage for each i in [0, count). A stage runs kLookAhead items behind the one before
// it, so that the memory which that one has asked for has time to arrive.
template <class... Stages>
PKD_INLINE void staggered(size_t count, const Stages&... stages) {
  for (size_t step = 0; step < count + (sizeof...(stages) - 1) * kLookAhead; ++step) {
    size_t lag = 0;
    const auto advance = [&](const auto& stage) PKD_LAMBDA {
      if (step >= lag && step - lag < count) stage(step - lag);
      lag += kLookAhead;
    };
    (advance(stages), ...);
  }
}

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
  // A node that enter() refuses becomes a branch too.
  Route sieve_down(size_t threads, FunctionRef<bool(Visit&, size_t)> enter);

  // Takes a branch's rows the rest of the way to the leaves.
  template <class Enter>
  void partition_down(Trail& trail, const Enter& enter) const {
    size_t* const order = order_.data();
    const Rows<double> rows = rows_;
    if (trail[0].rebuilt) return;
    Trace::note_points(trail[0].end - trail[0].begin);
    for (size_t at = 0; at < trail.size(); ++at) {
      const Node& node = *trail[at].node;
      if (node.is_leaf()) continue;
      const size_t begin = trail[at].begin;
      const size_t end = trail[at].end;
      const double* values = rows.data + node.axis;
      const double split = node.split;
      size_t middle = begin;
      for (size_t i = begin; i < end; ++i) {
        const bool goes_left = values[order[i] * rows.stride] < split;
        std::swap(order[i], order[middle]);
        middle += goes_left;
      }
      if (!enter(trail[at], middle - begin)) continue;
      // Deep in the tree all of a node's rows mostly go one way. Which way is a coin toss, so that
      // is computed and not branched on.
      const bool none_left = middle == begin;
      const size_t first_end = none_left ? end : middle;
      extend(storage_, trail, storage_.nth(node.children, none_left), at, begin, first_end);
      if (first_end < end) extend(storage_, trail, storage_.right(node), at, middle, end);
    }
  }

 private:
  struct Sieved;

  void sieve_bucket(Sieved& sieved, size_t threads);
  static void follow_skeleton(const Sieved& sieved, FunctionRef<bool(Visit&, size_t)> enter,
                              Route& route, std::vector<Visit>& below);

  const Storage& storage_;
  Rows<double> rows_;
  Buffer<double> sieved_;
  Buffer<size_t> order_;
};

// Rows enough to repay a thread.
inline constexpr size_t kUpdateGrain = 256;

}  // namespace pkd
