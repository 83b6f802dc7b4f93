#include "kdtree/update/undo_journal.hpp"

namespace pkd {

void Journal::refit_and_mark(Trail& trail) {
  bool any = false;
  for (size_t at = trail.size(); at-- > 0;) {
    Visit& visit = trail[at];
    if (visit.changed == 0) continue;
    if (at > 0) trail[visit.parent].changed += visit.changed;
    Node& node = *visit.node;
    if (node.is_leaf()) {
      constexpr size_t kEmptiest = 4;  // slots a point, so that memory follows the live count
      visit.rebuilt = node.is_heavy() &&
                      (node.size <= balance_.leaf_size || node.size < node.capacity / kEmptiest);
    } else {
      note_inner(node, visit.changed);
      storage_.refit(node);
      const Node& left = Storage::left(node);
      const Node& right = storage_.right(node);
      visit.rebuilt = balance_.needs_rebuild(left.size, right.size, node.rebuild_delay, 0);
      // An emptied heavy leaf still has its box, which is its point, in case of an undo.
      if (left.size == 0 || right.size == 0) {
        const Box rest = storage_.box(left.size ? left : right);
        storage_.box(node).enclose(rest, rest, storage_.dims());
        if (node.size == 0) storage_.box(node).clear(storage_.dims());
      }
    }
    any |= visit.rebuilt;
  }
  // Of nested rebuilds, only the highest is needed.
  for (size_t at = 1; any && at < trail.size(); ++at) {
    const Visit& parent = trail[trail[at].parent];
    trail[at].retired = parent.rebuilt || parent.retired;
    trail[at].rebuilt &= !trail[at].retired;
  }
}

void Journal::refit_after_insert(const Trail& trail) {
  for (size_t at = trail.size(); at-- > 0;) {
    const Visit& visit = trail[at];
    if (visit.rebuilt || visit.node->is_leaf()) continue;
    note_inner(*visit.node, visit.end - visit.begin);
    storage_.refit(*visit.node);
  }
}

void Journal::copy_removed(Node& leaf, size_t count) {
  const size_t at = removed_rows_.size();
  removed_rows_.resize(at + count * Rows<double>::tagged_stride(storage_.dims()));
  storage_.copy_rows(leaf, leaf.size, leaf.size + count, &removed_rows_[at]);
  removed_.push_back({&leaf, leaf.size, count, at});
}

void Journal::restore_removed() noexcept {
  const size_t dims = storage_.dims();
  for (const auto [node, first, count, at] : removed_) {
    const double* row = &removed_rows_[at];
    const Leaf leaf = storage_.unverified_leaf(*node);
    for (size_t slot = first; slot < first + count; ++slot, row += dims + 1) {
      leaf.ids[slot] = simd::load_as<Id>(row + dims);
      if (!node->is_heavy()) storage_.set_point(leaf, slot, row);
    }
  }
}

void Journal::replace(Node& top, size_t size, FunctionRef<void(Node&)> build) {
  points_rebuilt_ += size;
  replacement_.ensure(storage_.node_bytes());
  Node& fresh = *reinterpret_cast<Node*>(replacement_.data());
  build(fresh);
  const size_t at = replaced_.size() * storage_.node_bytes() / 8;
  originals_.resize(at + storage_.node_bytes() / 8);
  replaced_.push_back(&top);
  std::memcpy(&originals_[at], &top, storage_.node_bytes());
  std::memcpy(&top, &fresh, storage_.node_bytes());
}

template <class T>
void Journal::flatten(const Node& top, T* rows) {
  Trace::note_points(top.size);
  leaves_.clear();
  const auto retire = [&](const Node& node) {
    if (!node.is_leaf()) {
      retired_.push_back({node.children, 2 * storage_.node_bytes()});
    } else if (node.block) {
      retired_.push_back({node.block, storage_.block_bytes(node)});
      leaves_.push_back(&node);
    }
    return true;
  };
  storage_.walk(top, retire, stack_);
  for (size_t i = 0; i < leaves_.size(); ++i) {
    if (i % kSweepLeaves == kSweepLeaves - 1) Interrupt::check();
    if (i + 2 < leaves_.size()) storage_.prefetch_leaf(*leaves_[i + 2]);
    storage_.copy_rows(*leaves_[i], 0, leaves_[i]->size, rows);
    rows += leaves_[i]->size * Rows<T>::tagged_stride(storage_.dims());
  }
}

template void Journal::flatten(const Node&, float*);
template void Journal::flatten(const Node&, double*);

void Journal::retire_above(const Node& top, size_t grain) {
  const auto retire = [&](const Node& node) {
    if (node.is_leaf() || node.size <= grain) return false;
    retired_.push_back({node.children, 2 * storage_.node_bytes()});
    return true;
  };
  storage_.walk(top, retire, stack_);
}

void Journal::undo_rebuilds() noexcept {
  if (points_rebuilt_) storage_.arena().note_lost_blocks();
  for (size_t i = replaced_.size(); i-- > 0;) {
    std::memcpy(replaced_[i], &originals_[i * storage_.node_bytes() / 8], storage_.node_bytes());
  }
}

void Journal::undo_edits() noexcept {
  restore_removed();
  for (const auto [node, before] : touched_) {
    if (!node->is_leaf()) {
      node->rebuild_delay = uint32_t(before);
      storage_.refit(*node);
      continue;
    }
    node->size = before;
    storage_.refit_leaf(*node);
    Id* ids = storage_.unverified_leaf(*node).ids;
    if (node->is_heavy()) std::sort(ids, ids + before);
  }
}

void Journal::commit(bool return_blocks) noexcept {
  for (const auto [node, before] : unmerged_) {
    Id* ids = storage_.unverified_leaf(*node).ids;
    if (before > 0 && ids[before] < ids[before - 1])
      std::inplace_merge(ids, ids + before, ids + node->size);
  }
  for (size_t i = 0; i < retired_.size(); ++i) {
    if (i + kLookAhead < retired_.size()) simd::prefetch(retired_[i + kLookAhead].block);
    allocator_->release(retired_[i].block, retired_[i].bytes);
  }
  if (return_blocks) allocator_->return_free_blocks();
  rows_ = {};
  touched_ = std::vector<Entry>();
}

}  // namespace pkd
