// Two-round batch deletion (section 4.2 of the Pkd-tree paper).
//
// The first round finds the points and moves them past the ends of their leaves, which gives every
// subtree's true size. The second rebuilds what is then unbalanced. If either fails, raising the
// sizes again brings the points back.
#pragma once

#include "kdtree/route.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

class Tree::Eraser {
 public:
  // Adds the slots of a leaf that are to go, ascending.
  using Pick = FunctionRef<void(const Visit&, std::vector<size_t>&)>;

  // `descend` completes a branch of the route.
  Eraser(Tree& tree, Route route, size_t threads, FunctionRef<void(Trail&)> descend, Pick pick);
  Eraser(const Eraser&) = delete;
  ~Eraser();

  [[nodiscard]] size_t count() const { return count_; }
  // In no order.
  [[nodiscard]] std::vector<Id> ids() const;

  // The second round. Without it, the destructor undoes the first.
  void commit(Workers workers);

 private:
  void remove_from_leaves(Trail& trail, Pick pick, std::vector<size_t>& slots) const;
  void prefetch_points(const Node& node, size_t slot) const;
  void remove_from_leaf(Visit& visit, std::span<size_t> slots) const noexcept;
  void refit(Trail& trail) const noexcept;
  void refit_past_empty(Node& node) const noexcept;
  void keep_highest(Trail& trail) const noexcept;
  void settle(const Trail& trail) const noexcept;
  void undo() noexcept;

  Tree& tree_;
  const Storage& storage_;
  Route route_;
  size_t threads_;
  size_t count_ = 0;
  bool committed_ = false;
};

}  // namespace pkd
