#include "kdtree/update/two_round_delete.hpp"

namespace pkd {

void TwoRoundDelete::run(Route& route, size_t threads, FunctionRef<void(Trail&)> descend, Pick pick,
                         const Peek* peek) {
  start(threads);
  lanes_.reset(threads);
  lane_count_ = threads;
  apply(
      route, threads, nullptr,
      [&](Trail& trail, Journal& journal) {
        if (&trail != &route.top) {
          descend(trail);
          remove_from_leaves(trail, journal, pick, peek);
        }
        journal.refit_and_mark(trail);
      },
      [](Trail& /*trail*/, Journal& /*journal*/) {});
}

void TwoRoundDelete::for_each_removed(FunctionRef<void(std::span<const Id>)> f) {
  for (size_t thread = 0; thread < lane_count_; ++thread) f(lanes_.get(thread).removed);
}

// In stages, so that a leaf's keys, and then its doomed points, arrive before they are needed.
void TwoRoundDelete::remove_from_leaves(Trail& trail, Journal& journal, Pick pick,
                                        const Peek* peek) {
  std::vector<size_t>& slots = lanes_.get(journal.thread()).slots;
  const std::span<Visit*> leaves = journal.leaves_of(trail);
  const size_t key_bytes = peek && storage_.single() ? 4 : 8;
  const size_t lag = (peek ? 2 : 1) * kLookAhead;
  slots.clear();
  size_t done = 0;
  for (size_t at = 0; at < leaves.size() + lag + kLookAhead; ++at) {
    if (at < leaves.size()) {
      const Node& node = *leaves[at]->node;
      const Leaf leaf = storage_.unverified_leaf(node);
      simd::prefetch(peek ? leaf.block : static_cast<void*>(leaf.ids),
                     key_bytes * std::min<size_t>(node.size, 64));
    }
    if (const size_t i = at - kLookAhead; peek && i < leaves.size()) (*peek)(*leaves[i]);
    if (const size_t i = at - lag; i < leaves.size()) {
      const size_t before = slots.size();
      pick(*leaves[i], slots);
      leaves[i]->changed = slots.size() - before;
      if (slots.size() > before)
        prefetch_picked(*leaves[i]->node, std::span(slots).subspan(before));
    }
    if (const size_t i = at - lag - kLookAhead; i < leaves.size() && leaves[i]->changed) {
      const std::span<size_t> picked(&slots[done], leaves[i]->changed);
      done += picked.size();
      leaves[i]->touched = true;
      leaves[i]->changed = take_picked(*leaves[i]->node, picked, journal);
    }
  }
}

void TwoRoundDelete::prefetch_picked(const Node& node, std::span<const size_t> slots) const {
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

size_t TwoRoundDelete::take_picked(Node& node, std::span<size_t> slots, Journal& journal) {
  std::vector<Id>& removed = lanes_.get(journal.thread()).removed;
  for (const size_t slot : slots) removed.push_back(storage_.unverified_leaf(node).ids[slot]);
  journal.note_leaf(node);
  remove_from_leaf(node, slots, removed.data() + removed.size() - slots.size());
  return slots.size();
}

// Moves the points past the leaf's new end, where an undo finds them.
void TwoRoundDelete::remove_from_leaf(Node& node, std::span<const size_t> slots,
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
  for (size_t i = count; i-- > 0;) std::swap(leaf.ids[slots[i]], leaf.ids[size + i]);
  const BoxRef bounds = storage_.box(node);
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
