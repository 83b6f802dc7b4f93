#include "kdtree/eraser.hpp"

#include "kdtree/rebuild.hpp"

namespace pkd {

Tree::Eraser::Eraser(Tree& tree, Route route, size_t threads, FunctionRef<void(Trail&)> descend,
                     Pick pick)
    : tree_(tree), storage_(tree.storage_), route_(std::move(route)), threads_(threads) {
  PerThread<std::vector<size_t>> slots(threads);
  try {
    route_.for_each_branch(threads, [&](Trail& trail, size_t thread) {
      descend(trail);
      remove_from_leaves(trail, pick, slots.get(thread));
      refit(trail);
    });
  } catch (...) {
    undo();
    throw;
  }
  for (const Trail& trail : route_.branches) {
    count_ += trail[0].changed;
    if (trail[0].parent != Visit::kNoParent)
      route_.top[trail[0].parent].changed += trail[0].changed;
  }
  refit(route_.top);
}

Tree::Eraser::~Eraser() {
  if (!committed_ && count_ > 0) undo();
}

void Tree::Eraser::remove_from_leaves(Trail& trail, Pick pick, std::vector<size_t>& slots) const {
  // Three stages, so that the ids, and then the doomed points, arrive before they are needed.
  struct Picked {
    Visit* visit;
    size_t end;
  };
  std::vector<Picked> picked;
  for (Visit& visit : trail) {
    if (visit.node->is_leaf()) picked.push_back({&visit, 0});
  }
  slots.clear();
  size_t done = 0;
  for (size_t at = 0; at < picked.size() + 2 * kLookAhead; ++at) {
    if (at < picked.size()) {
      const Node& node = *picked[at].visit->node;
      simd::prefetch(storage_.leaf(node).ids, 8 * std::min<size_t>(node.size, 64) + 32);
    }
    if (const size_t i = at - kLookAhead; i < picked.size()) {
      const size_t before = slots.size();
      pick(*picked[i].visit, slots);
      picked[i].end = slots.size();
      if (slots.size() > before) prefetch_points(*picked[i].visit->node, slots[before]);
    }
    if (const size_t i = at - 2 * kLookAhead; i < picked.size() && picked[i].end > done) {
      remove_from_leaf(*picked[i].visit, std::span(slots).subspan(done, picked[i].end - done));
      done = picked[i].end;
    }
  }
}

void Tree::Eraser::prefetch_points(const Node& node, size_t slot) const {
  if (node.is_heavy()) return;
  const Leaf leaf = storage_.leaf(node);
  storage_.with_precision([&]<class T>(T) {
    for (size_t d = 0; d < storage_.dims(); ++d) {
      simd::prefetch(leaf.column<T>(d) + slot);
      simd::prefetch(leaf.column<T>(d) + node.size - 1);
    }
  });
}

void Tree::Eraser::remove_from_leaf(Visit& visit, std::span<size_t> slots) const noexcept {
  Node& node = *visit.node;
  const Leaf leaf = storage_.unverified_leaf(node);
  const size_t size = node.size;
  const size_t count = slots.size();
  visit.changed = count;
  node.size -= count;
  if (node.is_heavy()) {
    // The survivors must stay sorted. `slots` holds the removed ids meanwhile.
    for (size_t i = 0; i < count; ++i) {
      const size_t slot = std::exchange(slots[i], size_t(leaf.ids[slots[i]]));
      std::copy(leaf.ids + slot + 1, leaf.ids + (i + 1 < count ? slots[i + 1] : size),
                leaf.ids + slot - i);
    }
    for (size_t i = 0; i < count; ++i) leaf.ids[node.size + i] = Id(slots[i]);
    return;
  }
  for (size_t i = count; i-- > 0;) std::swap(leaf.ids[slots[i]], leaf.ids[node.size + i]);
  const BoxRef bounds = storage_.box(node);
  storage_.with_precision([&]<class T>(T) {
    for (size_t d = 0; d < storage_.dims(); ++d) {
      T* column = leaf.column<T>(d);
      bool shrinks = false;
      for (size_t i = count; i-- > 0;) {
        shrinks |= (column[slots[i]] == bounds.lo[d]) | (column[slots[i]] == bounds.hi[d]);
        std::swap(column[slots[i]], column[node.size + i]);
      }
      if (shrinks) std::tie(bounds.lo[d], bounds.hi[d]) = extent(column, node.size);
    }
  });
}

// Also notes which nodes could not stay as they are.
void Tree::Eraser::refit(Trail& trail) const noexcept {
  const Balance balance = tree_.settings_.balance;
  for (size_t at = trail.size(); at-- > 0;) {
    Visit& visit = trail[at];
    if (visit.changed == 0) continue;
    if (at > 0) trail[visit.parent].changed += visit.changed;
    Node& node = *visit.node;
    if (node.is_leaf()) {
      visit.rebuilt =
          node.is_heavy() && (node.size <= balance.leaf_size || node.size < node.capacity / 4);
      continue;
    }
    storage_.refit(node);
    // An emptied heavy leaf keeps its box, which is its point, in case of undo().
    if (Storage::left(node).size == 0 || storage_.right(node).size == 0) refit_past_empty(node);
    visit.rebuilt = balance.needs_rebuild(Storage::left(node).size, storage_.right(node).size,
                                          node.grace, visit.changed);
    visit.in_grace = node.grace > 0;
  }
}

void Tree::Eraser::refit_past_empty(Node& node) const noexcept {
  const Node& filled = Storage::left(node).size ? Storage::left(node) : storage_.right(node);
  storage_.box(node).enclose(storage_.box(filled), storage_.box(filled), storage_.dims());
  if (node.size == 0) storage_.box(node).clear(storage_.dims());
}

std::vector<Id> Tree::Eraser::ids() const {
  std::vector<Id> removed;
  removed.reserve(count_);
  for (const Trail& trail : route_.branches) {
    for (const Visit& visit : trail) {
      if (visit.changed == 0 || !visit.node->is_leaf()) continue;
      const Id* tail = storage_.leaf(*visit.node).ids + visit.node->size;
      removed.insert(removed.end(), tail, tail + visit.changed);
    }
  }
  return removed;
}

// Leaves only the highest of nested rebuilds marked.
void Tree::Eraser::keep_highest(Trail& trail) const noexcept {
  for (size_t at = 0; at < trail.size(); ++at) {
    Visit& visit = trail[at];
    if (visit.parent == Visit::kNoParent) continue;
    const Visit& parent = at == 0 ? route_.top[visit.parent] : trail[visit.parent];
    visit.retired = parent.rebuilt || parent.retired;
    visit.rebuilt &= !visit.retired;
  }
}

// The bookkeeping that undo() could not reverse.
void Tree::Eraser::settle(const Trail& trail) const noexcept {
  for (const Visit& visit : trail) {
    Node& node = *visit.node;
    if (visit.in_grace) node.grace -= uint32_t(std::min<size_t>(node.grace, visit.changed));
    if (!tree_.directory_ || visit.changed == 0 || !node.is_leaf()) continue;
    const Id* tail = storage_.unverified_leaf(node).ids + node.size;
    for (size_t i = 0; i < visit.changed; ++i) tree_.directory_->erase(tail[i]);
  }
}

void Tree::Eraser::commit(Workers workers) {
  if (count_ == 0) return;
  keep_highest(route_.top);
  route_.for_each_branch(threads_, [&](Trail& trail, size_t /*thread*/) { keep_highest(trail); });
  Rebuild rebuild(storage_, tree_.settings_.balance, route_, nullptr, workers);

  committed_ = true;
  route_.for_each_branch(threads_, [&](const Trail& trail, size_t /*thread*/) { settle(trail); });
  settle(route_.top);
  rebuild.commit();
  tree_.finish_update(rebuild.points(), workers);
}

void Tree::Eraser::undo() noexcept {
  const auto restore = [&](const Trail& trail) {
    for (size_t at = trail.size(); at-- > 0;) {
      Node& node = *trail[at].node;
      if (!node.is_leaf()) {
        storage_.refit(node);
      } else if (trail[at].changed) {
        node.size += trail[at].changed;
        storage_.refit_leaf(node);
        Id* ids = storage_.unverified_leaf(node).ids;
        if (node.is_heavy()) std::sort(ids, ids + node.size);
      }
    }
  };
  for (const Trail& trail : route_.branches) restore(trail);
  restore(route_.top);
}

}  // namespace pkd
