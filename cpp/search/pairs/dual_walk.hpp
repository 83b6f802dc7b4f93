// The walk of one tree against another, which counts pairs and density peaks' densities, and lists
// a tree's own pairs where they are few. Other lists are made query by query; see find_pairs.cpp.
//
// It descends the first tree with a list of the nodes of the second that still matter, opening
// whichever is larger, so that a leaf arrives with just the leaves that its points must search.
// A visitor steers it:
//
//   keep(a, b)        false if the pair of subtrees needs no more work
//   leaf(a, others)   receives a leaf of the first tree and those kept leaves
//
// A symmetric walk is of a tree against itself. It leaves out every b that lies to the left of a,
// and so meets each pair of points once, except within a leaf.
#pragma once

#include "base/instrumentation.hpp"
#include "kdtree/tree.hpp"
#include "search/leaf_scan.hpp"

namespace pkd {

class DualWalk {
 public:
  using Part = Storage::Part;

  DualWalk(const Storage& first, const Storage& second, bool is_symmetric = false)
      : first_(first), second_(second), is_symmetric_(is_symmetric) {}

  [[nodiscard]] const Storage& first() const { return first_; }
  [[nodiscard]] const Storage& second() const { return second_; }

  // How many ordered pairs each pair from these subtrees stands for, or 0 if that is not the same
  // for all of them. For two leaves it is.
  [[nodiscard]] PKD_INLINE size_t times(Part a, Part b) const {
    if (!is_symmetric_ || (a.offset == b.offset && a.node->size == b.node->size)) return 1;
    return b.offset >= a.offset + a.node->size ? 2 : 0;
  }

  template <class Visitor>
  void run(Part top, Visitor& visitor) {
    lists_.assign(1, {&second_.root(), 0});
    waiting_.assign(1, {top, 0, 1});
    while (!waiting_.empty()) {
      const auto [a, begin, end] = waiting_.back();
      waiting_.pop_back();
      if (a.node->size == 0) continue;
      Interrupt::check();
      lists_.resize(end);
      open_.assign(lists_.begin() + ptrdiff_t(begin), lists_.end());
      refine(a, visitor);
      if (a.node->is_leaf()) {
        measured_.count += (lists_.size() - end) * a.node->measured_size();
        visitor.leaf(a, std::span(lists_).subspan(end));
      } else if (lists_.size() > end) {
        const auto [left, right] = first_.children(a);
        waiting_.push_back({right, end, lists_.size()});
        waiting_.push_back({left, end, lists_.size()});
      }
    }
  }

 private:
  struct Waiting {
    Part part;
    size_t begin;  // its parent's list, in lists_
    size_t end;
  };

  template <class Visitor>
  void refine(Part a, Visitor& visitor) {
    while (!open_.empty()) {
      const Part b = open_.back();
      open_.pop_back();
      const size_t size = b.node->size;
      if (size == 0 || (is_symmetric_ && b.offset + size <= a.offset) || !visitor.keep(a, b))
        continue;
      if (b.node->is_leaf() || (!a.node->is_leaf() && size <= a.node->size)) {
        lists_.push_back(b);
      } else {
        for (const Part child : second_.children(b)) open_.push_back(child);
      }
    }
  }

  const Storage& first_;
  const Storage& second_;
  bool is_symmetric_;
  std::vector<Waiting> waiting_;
  std::vector<Part> lists_;
  std::vector<Part> open_;
  Tally measured_{work_done.measured};  // points, each tested against the box of a leaf
};

// Subtrees of the first tree, one a task. They do not depend on the number of threads, so neither
// does the rounding of a sum over them.
inline std::vector<Storage::Part> dual_tasks(const Storage& first) {
  constexpr size_t kTasks = 256;                         // enough for a large machine
  constexpr size_t kLeastPoints = 2 * Block::kCapacity;  // to repay a walk from the other's root
  return first.parts(first.root(), std::clamp(first.size() / kTasks, kLeastPoints, kSweepGrain));
}

// Throws unless the first tree's distances can be measured to the second's points.
inline void require_comparable(const Tree& first, const Tree& second) {
  if (first.dims() != second.dims())
    throw std::invalid_argument("the trees have different dimensionality");
  const Box bounds = second.storage().box(second.storage().root());
  const std::vector<double>& period = first.settings().period;
  for (size_t d = 0; d < period.size(); ++d) {
    if (period[d] == kInfinity || (bounds.lo[d] >= 0 && bounds.hi[d] <= period[d])) continue;
    throw std::invalid_argument(
        "other has points outside this tree's periodic box; build both trees with the same "
        "boxsize");
  }
}

// Calls f(metric) for a search between two trees out to `radius`, unless one is empty.
template <class F>
void with_dual_metric(const Tree& first, const Tree& second, Norm norm, double radius, const F& f) {
  require_comparable(first, second);
  if (first.size() == 0 || second.size() == 0) return;
  with_metric(first.dims(), second.guard(norm, first.magnitudes()), first.settings().period,
              [&](const auto& metric) {
                require_no_overflow(metric, reduce_radius(metric, radius),
                                    box_of(first.storage().root(), first.dims()),
                                    box_of(second.storage().root(), first.dims()));
                f(metric);
              });
}

}  // namespace pkd
