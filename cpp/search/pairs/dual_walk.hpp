// The walk of one tree against another, which counts pairs and density peaks' densities. Pairs that
// must be listed are found query by query instead; see find_pairs.cpp.
//
// It descends the first tree with a list of the nodes of the second that still matter, opening
// whichever is larger, so that a leaf arrives with just the leaves that its points must search.
// A visitor steers it:
//
//   keep(a, b)        false if the pair of subtrees needs no more work
//   leaf(a, others)   receives a leaf of the first tree and those kept leaves
#pragma once

#include "base/instrumentation.hpp"
#include "kdtree/tree.hpp"
#include "search/leaf_scan.hpp"

namespace pkd {

class DualWalk {
 public:
  DualWalk(const Storage& first, const Storage& second) : first_(first), second_(second) {}

  template <class Visitor>
  void run(const Node& top, Visitor& visitor) {
    lists_.assign(1, &second_.root());
    waiting_.assign(1, {&top, 0, 1});
    while (!waiting_.empty()) {
      const auto [a, begin, end] = waiting_.back();
      waiting_.pop_back();
      if (a->size == 0) continue;
      Interrupt::check();
      lists_.resize(end);
      open_.assign(lists_.begin() + ptrdiff_t(begin), lists_.end());
      refine(*a, visitor);
      if (a->is_leaf()) {
        for (size_t i = end; i < lists_.size(); ++i) measured_.count += a->measured_size();
        visitor.leaf(*a, std::span(lists_).subspan(end));
      } else if (lists_.size() > end) {
        waiting_.push_back({&first_.right(*a), end, lists_.size()});
        waiting_.push_back({&Storage::left(*a), end, lists_.size()});
      }
    }
  }

 private:
  struct Waiting {
    const Node* node;
    size_t begin;  // its parent's list, in lists_
    size_t end;
  };

  template <class Visitor>
  void refine(const Node& a, Visitor& visitor) {
    while (!open_.empty()) {
      const Node& b = *open_.back();
      open_.pop_back();
      if (b.size == 0 || !visitor.keep(a, b)) continue;
      if (b.is_leaf() || (!a.is_leaf() && b.size <= a.size)) {
        lists_.push_back(&b);
      } else {
        open_.push_back(&Storage::left(b));
        open_.push_back(&second_.right(b));
      }
    }
  }

  const Storage& first_;
  const Storage& second_;
  std::vector<Waiting> waiting_;
  std::vector<const Node*> lists_;
  std::vector<const Node*> open_;
  Tally measured_{work_done.measured};  // points, each tested against the box of a leaf
};

// Takes a leaf's points one at a time, each with those of some other leaves that it can reach.
class LeafPoints {
 public:
  explicit LeafPoints(const Storage& storage) : storage_(storage), point_(storage.dims()) {}

  // Calls f(point, id, leaves).
  template <class Metric, class F>
  PKD_INLINE void for_each(const Node& a, std::span<const Node*> others, const Metric& metric,
                           double bound, const F& f) {
    const size_t most = others.size();
    near_.ensure(Block::kCapacity * most);
    const Id* ids = storage_.leaf(a).ids;
    for (size_t base = 0; base < a.size && most > 0; base += Block::kCapacity) {
      size_t counts[Block::kCapacity]{};
      for (const Node* b : others) {
        for_each_bit(near_box(storage_, a, metric, box_of(*b, metric.dims()), bound, base),
                     [&](size_t i) { near_[i * most + counts[i]++] = b; });
      }
      for (size_t i = 0; i < std::min(Block::kCapacity, a.size - base); ++i) {
        if (counts[i] > kLeavesPerCheck) Interrupt::check();
        storage_.copy_point(a, base + i, point_.data());
        f(point_.data(), ids[base + i], std::span(&near_[i * most], counts[i]));
      }
    }
  }

 private:
  static constexpr size_t kLeavesPerCheck = 64;  // fewer cost little more than the clock

  const Storage& storage_;
  Buffer<double> point_;
  Buffer<const Node*> near_;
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
