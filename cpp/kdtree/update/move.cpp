// Moving points. A few are deleted and inserted again under one commit; for many, the tree is built
// anew with the same ids.

#include "base/parallel_algorithms.hpp"
#include "geometry/coordinate_checks.hpp"
#include "kdtree/kept_rows.hpp"
#include "kdtree/tree.hpp"
#include "kdtree/update/insert.hpp"
#include "kdtree/update/two_round_delete.hpp"

namespace pkd {
namespace {

// Deleting and inserting a point costs about as much as building this many.
constexpr size_t kBuiltPerMoved = 4;

template <class T>
Storage rebuilt(const Tree& tree, Rows<double> moved, const IdSet& set, Workers workers) {
  const IdFilter filter(set, workers);
  const auto unmoved = [&](const Id* ids, size_t count) { return ~filter.members(ids, count); };
  const Buffer<T> others = moved.size == size_t(tree.issued())
                               ? Buffer<T>()
                               : kept_rows<T>(tree.storage(), unmoved, workers);
  const auto more = Rows<T>::tagged(others, moved.dims);
  if (moved.size + more.size > tree.size())
    refuse_deleted(tree.storage(), {moved.ids, moved.size}, workers);
  if constexpr (std::is_same_v<T, double>) {
    return build_storage(moved, tree.settings().balance, workers, more);
  } else {
    const Buffer<T> narrow(moved.size * moved.dims);
    parallel_copy(moved.data, narrow.size(), workers.threads(narrow.size(), kStreamGrain),
                  narrow.data());
    const Rows<T> rows{narrow.data(), moved.size, moved.dims, moved.dims, 0, moved.ids};
    return build_storage(rows, tree.settings().balance, workers, more);
  }
}

}  // namespace

// If anything fails, or an id is missing, the uncommitted deletion is undone as it goes out of
// scope.
std::optional<size_t> Tree::delete_and_insert(Rows<double> moved, Workers workers) {
  const ProgressPhase phase("deleting");
  detach(workers);
  TwoRoundDelete deletion(storage_, settings_.balance, workers, /*keep_copies=*/true);
  remove_ids({moved.ids, moved.size}, deletion, workers);
  if (deletion.removed_count() < moved.size) return std::nullopt;
  const size_t rebuilt_by_insertion = insert_rows(storage_, settings_.balance, moved, workers);
  return rebuilt_by_insertion + deletion.commit();
}

void Tree::move(std::span<const Id> ids, Rows<double> points, Workers workers) {
  require_issued(ids, issued_, workers);
  finest_.include(require_finite(points, "points", workers).finest);
  require_in_period(points, settings_.period, "points", workers);
  if (ids.empty()) return;
  points.ids = ids.data();
  const IdSet set(ids, workers);
  if (set.size() != ids.size()) require_distinct(ids);
  const bool single = storage_.single() && all_fit_float32(points, workers);
  // A float32 tree that must widen has to be copied in any case.
  if (ids.size() * kBuiltPerMoved > size() || single != storage_.single()) {
    Storage fresh = (single ? rebuilt<float> : rebuilt<double>)(*this, points, set, workers);
    Interrupt::last_check();
    storage_ = std::move(fresh);
    directory_.reset();
    return finish_update(size(), workers);
  }
  const std::optional<size_t> points_rebuilt = delete_and_insert(points, workers);
  if (!points_rebuilt) refuse_deleted(storage_, ids, workers);
  if (directory_) directory_->move(ids, points, workers);
  finish_update(*points_rebuilt, workers);
}

}  // namespace pkd
