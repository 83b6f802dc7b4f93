// Batch insertion (Algorithm 2 of the Pkd-tree paper): sieve the batch down the tree, and rebuild
// the first node on each path that it would unbalance.

#include "kdtree/update/insert.hpp"

#include "geometry/coordinate_checks.hpp"
#include "kdtree/tree.hpp"
#include "kdtree/update/transaction.hpp"

namespace pkd {
namespace {

class Inserter : Transaction {
 public:
  Inserter(const Storage& storage, Balance balance, Rows<double> points, Workers workers)
      : Transaction(storage, balance, workers),
        batch_(storage, points),
        threads_(workers.threads(points.size, kUpdateGrain)) {}

  // Returns how many points were rebuilt.
  size_t run() {
    const auto enter = [this](Visit& visit, size_t left) { return stays_balanced(visit, left); };
    Route route = batch_.sieve_down(threads_, enter);
    apply(route, threads_, &batch_, [&](size_t /*branch*/, Trail& trail, Journal& journal) {
      batch_.partition_down(trail, enter);
      storage_.with_precision([&]<class T>(T) { fill_leaves<T>(trail, journal); });
    });
    Interrupt::last_check();
    return commit();
  }

 private:
  bool stays_balanced(Visit& visit, size_t to_left) const {
    const Node& node = *visit.node;
    const size_t count = visit.end - visit.begin;
    visit.rebuilt = balance_.needs_rebuild(Storage::left(node).size + to_left,
                                           storage_.right(node).size + count - to_left,
                                           node.rebuild_delay, count);
    return !visit.rebuilt;
  }

  template <class T>
  void fill_leaves(Trail& trail, Journal& journal) const {
    const std::span<Visit*> leaves = journal.leaves_of(trail);
    staggered(
        leaves.size(), [&](size_t i) { prefetch_leaf<T>(*leaves[i]); },
        [&](size_t i) { fill_leaf<T>(*leaves[i], journal); });
  }

  template <class T>
  PKD_INLINE void prefetch_leaf(const Visit& visit) const {
    const Node& node = *visit.node;
    if (node.is_heavy()) return;
    if (node.size + visit.end - visit.begin > std::min(node.capacity, balance_.leaf_size)) {
      return storage_.prefetch_leaf(node);
    }
    const Leaf leaf = storage_.unverified_leaf(node);
    for (size_t d = 0; d < storage_.dims(); ++d) simd::prefetch(leaf.column<T>(d) + node.size);
    simd::prefetch(leaf.ids + node.size);
  }

  template <class T>
  void fill_leaf(Visit& visit, Journal& journal) const {
    Node& node = *visit.node;
    const Rows<double> rows = batch_.rows();
    const std::span<size_t> order = batch_.order(visit);
    const BoxRef bounds = storage_.box(node);
    const size_t first = node.size;
    const size_t size = first + order.size();
    visit.rebuilt = node.is_heavy() ? !all_at(bounds.lo, order) : size > balance_.leaf_size;
    if (visit.rebuilt) return;
    if (size > node.capacity) storage_.grow_leaf(node, size, journal.allocator());
    journal.note_leaf(node);
    if (node.is_heavy()) journal.note_heavy_tail(node);
    node.size = size;
    const Leaf leaf = storage_.unverified_leaf(node);
    for (size_t i = 0; i < order.size(); ++i) {
      leaf.ids[first + i] = rows.id(order[i]);
      if (node.is_heavy()) continue;
      const double* point = rows[order[i]];
      for (size_t d = 0; d < rows.dims; ++d) leaf.column<T>(d)[first + i] = T(point[d]);
      bounds.include(point, rows.dims);
    }
    if (node.is_heavy()) std::sort(leaf.ids + first, leaf.ids + size);
  }

  bool all_at(const double* point, std::span<const size_t> order) const {
    const Rows<double> rows = batch_.rows();
    return std::ranges::all_of(
        order, [&](size_t i) { return std::equal(point, point + rows.dims, rows[i]); });
  }

  Batch batch_;
  size_t threads_;
};

// Nearly every lone point fits its leaf and unbalances nothing, so it needs no route and no
// journal. Returns false, with the same points in the tree, if this one does not.
bool insert_in_place(const Storage& storage, Balance balance, const double* point, Id id) {
  constexpr size_t kMostLevels = 64;  // only ties make a tree deeper
  Node* path[kMostLevels];
  size_t depth = 0;
  Node* node = &storage.root();
  for (; !node->is_leaf(); ++depth) {
    const bool right = point[node->axis] >= node->split;
    if (depth == kMostLevels ||
        balance.needs_rebuild(Storage::left(*node).size + !right, storage.right(*node).size + right,
                              node->rebuild_delay, 1))
      return false;
    path[depth] = std::exchange(node, &storage.nth(node->children, right));
  }
  if (node->is_heavy() || node->size >= balance.leaf_size) return false;
  Interrupt::last_check();
  if (node->size == node->capacity) {
    storage.prepare(1, 0);
    storage.arena().expect_releases();
    storage.grow_leaf(*node, node->size + 1, *storage.arena().borrow());
  }
  const Leaf leaf = storage.leaf(*node);
  storage.set_point(leaf, node->size, point);
  leaf.ids[node->size++] = id;
  storage.box(*node).include(point, storage.dims());
  for (Node* above : std::span(path, depth)) {
    ++above->size;
    above->rebuild_delay -= above->rebuild_delay > 0;
    storage.box(*above).include(point, storage.dims());
  }
  return true;
}

}  // namespace

bool all_fit_float32(Rows<double> points, Workers workers) {
  std::atomic<bool> fit{true};
  parallel_blocks(
      points.size, kSweepGrain, workers.threads(points.size, kSweepGrain),
      [&](size_t begin, size_t end, size_t /*thread*/) {
        if (!std::all_of(points[begin], points[end], [](double x) { return fits_float32(x); }))
          fit = false;
      });
  return fit;
}

size_t insert_rows(const Storage& storage, Balance balance, Rows<double> points, Workers workers) {
  const ProgressPhase phase("inserting");
  return Inserter(storage, balance, points, workers).run();
}

Id Tree::insert(Rows<double> points, Workers workers) {
  finest_.include(require_finite(points, "points", workers).finest);
  require_in_period(points, settings_.period, "points", workers);
  if (points.size == 0) return issued_;
  if (points.size > size_t(INT64_MAX - issued_)) {
    throw std::overflow_error("the tree has run out of ids: they end at 2**63 - 2");
  }
  points.first_id = issued_;
  size_t rebuilt = 0;
  // Stopping costs nothing before a copy or a rebuild, and an undo after one has begun.
  if (storage_.arena().wasteful()) Interrupt::check();
  if (storage_.single() && !all_fit_float32(points, workers)) {
    Interrupt::check();
    Storage wide = storage_.copy(false, workers);
    rebuilt = insert_rows(wide, settings_.balance, points, workers);
    storage_ = std::move(wide);
  } else {
    detach(workers);
    if (points.size > 1 || !insert_in_place(storage_, settings_.balance, points[0], issued_)) {
      Interrupt::check();
      rebuilt = insert_rows(storage_, settings_.balance, points, workers);
    }
  }
  issued_ += Id(points.size);
  if (directory_ && !directory_->append(points, workers)) directory_.reset();
  finish_update(rebuilt, workers);
  return points.first_id;
}

}  // namespace pkd
