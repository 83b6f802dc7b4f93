#include "kdtree/update/two_round_delete.hpp"

namespace pkd {

void TwoRoundDelete::run(Route& route, size_t threads, FunctionRef<void(Trail&)> descend,
                         LeafMatcher matcher) {
  removed_.resize(route.branches.size());
  const auto edit_branch = [&](size_t branch, Trail& trail, Journal& journal) {
    descend(trail);
    std::vector<Id> removed;
    remove_from_leaves(trail, journal, matcher, removed);
    removed_[branch] = std::move(removed);
    journal.refit_and_mark(trail);
  };
  apply(route, threads, nullptr, edit_branch);
}

size_t TwoRoundDelete::removed_count() const {
  size_t count = 0;
  for (const std::vector<Id>& ids : removed_) count += ids.size();
  return count;
}

void TwoRoundDelete::remove_from_leaves(Trail& trail, Journal& journal, LeafMatcher matcher,
                                        std::vector<Id>& removed) const {
  const std::span<Visit*> leaves = journal.leaves_of(trail);
  std::vector<size_t> slots;  // of all the leaves, one after another
  const auto fetch = [&](size_t i) { prefetch_keys(*leaves[i]->node, matcher); };
  const auto match = [&](size_t i) {
    const size_t before = slots.size();
    matcher.match(*leaves[i], slots);
    leaves[i]->changed = slots.size() - before;
    if (leaves[i]->changed) prefetch_points(*leaves[i]->node, std::span(slots).subspan(before));
  };
  const auto remove = [&](size_t i) {
    if (leaves[i]->changed == 0) return;
    Node& node = *leaves[i]->node;
    const size_t first = removed.size();
    const std::span<const size_t> own(&slots[first], leaves[i]->changed);
    for (const size_t slot : own) removed.push_back(storage_.unverified_leaf(node).ids[slot]);
    journal.note_leaf(node);
    move_past_end(node, own, &removed[first]);
    if (keep_copies_) journal.copy_removed(node, own.size());
  };
  staggered(leaves.size(), fetch, match, remove);
}

void TwoRoundDelete::prefetch_keys(const Node& node, LeafMatcher matcher) const {
  matcher.reads_coordinates ? storage_.prefetch_leaf(node) : storage_.prefetch_ids(node);
}

// Asks for the points that go, and for the last one, which takes the place of one of them.
void TwoRoundDelete::prefetch_points(const Node& node, std::span<const size_t> slots) const {
  if (slots.size() == node.size) return;
  if (slots.size() > kFewPoints || node.is_heavy()) return storage_.prefetch_leaf(node);
  const Leaf leaf = storage_.unverified_leaf(node);
  const auto prefetch_column = [&](const auto* column) {
    for (const size_t slot : slots) simd::prefetch(column + slot);
    simd::prefetch(column + node.size - 1);
  };
  prefetch_column(leaf.ids);
  storage_.with_precision([&]<class T>(T) {
    for (size_t d = 0; d < storage_.dims(); ++d) prefetch_column(leaf.column<T>(d));
  });
}

// Shortens the leaf, and moves the points past its new end, where an undo finds them.
void TwoRoundDelete::move_past_end(Node& node, std::span<const size_t> slots,
                                   const Id* ids) const noexcept {
  const Leaf leaf = storage_.unverified_leaf(node);
  const size_t count = slots.size();
  const size_t size = node.size -= count;
  if (node.is_heavy()) {
    for (size_t i = 0; i < count; ++i) {
      const size_t next = i + 1 < count ? slots[i + 1] : size + count;
      std::copy(leaf.ids + slots[i] + 1, leaf.ids + next, leaf.ids + slots[i] - i);
    }
    std::copy_n(ids, count, leaf.ids + size);
    return;
  }
  const BoxRef bounds = storage_.box(node);
  if (size == 0) return bounds.clear(storage_.dims());  // without reading its coordinates
  for (size_t i = count; i-- > 0;) std::swap(leaf.ids[slots[i]], leaf.ids[size + i]);
  storage_.with_precision([&]<class T>(T) {
    for (size_t d = 0; d < storage_.dims(); ++d) {
      T* column = leaf.column<T>(d);
      bool shrinks = false;
      for (size_t i = count; i-- > 0;) {
        shrinks |= column[slots[i]] == bounds.lo[d];
        shrinks |= column[slots[i]] == bounds.hi[d];
        std::swap(column[slots[i]], column[size + i]);
      }
      if (shrinks) std::tie(bounds.lo[d], bounds.hi[d]) = extent(column, size);
    }
  });
}

}  // namespace pkd
