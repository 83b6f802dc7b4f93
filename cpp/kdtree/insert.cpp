// Batch insertion (Algorithm 2 of the Pkd-tree paper).
//
// Everything that can fail happens first and out of sight: points are written past the ends of
// their leaves, and unbalanced subtrees are rebuilt aside. Raising the sizes then shows them all.

#include "geometry/check.hpp"
#include "kdtree/rebuild.hpp"
#include "kdtree/tree.hpp"

namespace pkd {
namespace {

bool fits_float32(Rows<double> points) {
  return std::all_of(points.data, points.data + points.size * points.dims, [](double x) {
    return std::fabs(x) <= std::numeric_limits<float>::max() && double(float(x)) == x;
  });
}

class Inserter {
 public:
  Inserter(const Storage& storage, Balance balance, Rows<double> points)
      : storage_(storage), balance_(balance), batch_(storage, points) {}

  // Returns how many points were rebuilt.
  size_t run(Workers workers) {
    const size_t threads = workers.threads(batch_.rows().size, kUpdateGrain);
    storage_.prepare(threads, 0);
    const auto enter = [this](Visit& visit, size_t left) { return stays_balanced(visit, left); };
    Route route = batch_.sieve_down(threads, enter);
    route.for_each_branch(threads, [&](Trail& trail, size_t thread) {
      batch_.partition_down(trail, enter);
      storage_.with_precision([&]<class T>(T) { stage<T>(trail, thread); });
    });
    Rebuild rebuild(storage_, balance_, route, &batch_, workers);

    rebuild.commit();
    route.for_each_branch(threads, [&](const Trail& trail, size_t /*thread*/) { show(trail); });
    show(route.top);
    return rebuild.points();
  }

 private:
  bool stays_balanced(Visit& visit, size_t to_left) const {
    const Node& node = *visit.node;
    visit.changed = visit.end - visit.begin;
    visit.rebuilt = balance_.needs_rebuild(Storage::left(node).size + to_left,
                                           storage_.right(node).size + visit.changed - to_left,
                                           node.grace, visit.changed);
    return !visit.rebuilt;
  }

  template <class T>
  void stage(Trail& trail, size_t thread) const {
    for (size_t at = 0; at < trail.size() + kLookAhead; ++at) {
      if (at < trail.size() && trail[at].node->axis == Node::kLeaf) {
        const Node& node = *trail[at].node;
        const Leaf leaf = storage_.leaf(node);
        for (size_t d = 0; d < storage_.dims(); ++d) simd::prefetch(leaf.column<T>(d) + node.size);
        simd::prefetch(leaf.ids + node.size);
      }
      if (at < kLookAhead || !trail[at - kLookAhead].node->is_leaf()) continue;
      stage_leaf<T>(trail[at - kLookAhead], thread);
    }
  }

  template <class T>
  void stage_leaf(Visit& visit, size_t thread) const {
    Node& node = *visit.node;
    const Rows<double> rows = batch_.rows();
    const std::span<size_t> order = batch_.order(visit);
    visit.changed = order.size();
    const size_t size = node.size + order.size();
    visit.rebuilt =
        node.is_heavy() ? !all_at(storage_.box(node).lo, order) : size > balance_.leaf_size;
    if (visit.rebuilt) return;
    if (size > node.capacity) storage_.grow_leaf(node, size, thread);
    const Leaf leaf = storage_.leaf(node);
    if (node.is_heavy()) {
      for (size_t i = 0; i < order.size(); ++i) leaf.ids[node.size + i] = rows.id(order[i]);
      std::sort(leaf.ids + node.size, leaf.ids + size);  // new ids are all above the old
      return;
    }
    for (size_t i = 0, slot = node.size; i < order.size(); ++i, ++slot) {
      for (size_t d = 0; d < rows.dims; ++d) leaf.column<T>(d)[slot] = T(rows[order[i]][d]);
      leaf.ids[slot] = rows.id(order[i]);
    }
  }

  bool all_at(const double* point, std::span<const size_t> order) const {
    const Rows<double> rows = batch_.rows();
    return std::ranges::all_of(
        order, [&](size_t i) { return std::equal(point, point + rows.dims, rows[i]); });
  }

  void show(const Trail& trail) const noexcept {
    const Rows<double> rows = batch_.rows();
    for (size_t at = trail.size(); at-- > 0;) {
      if (at >= kLookAhead) simd::prefetch(trail[at - kLookAhead].node, 128);
      const Visit& visit = trail[at];
      Node& node = *visit.node;
      if (visit.rebuilt) continue;
      if (node.is_leaf()) {
        node.size += visit.changed;
        for (const size_t i : batch_.order(visit)) storage_.box(node).include(rows[i], rows.dims);
      } else {
        node.grace -= uint32_t(std::min<size_t>(node.grace, visit.changed));
        storage_.refit(node);
      }
    }
  }

  const Storage& storage_;
  Balance balance_;
  Batch batch_;
};

}  // namespace

Id Tree::insert(Rows<double> points, Workers workers) {
  require_finite(points, "points", workers);
  require_in_period(points, settings_.period, "points");
  if (points.size == 0) return issued_;
  if (points.size > size_t(INT64_MAX - issued_)) {
    throw std::overflow_error("the tree has run out of ids: they end at 2**63 - 2");
  }
  points.first_id = issued_;
  size_t rebuilt = 0;
  if (storage_.single() && !fits_float32(points)) {
    Storage wide = storage_.copy(false, workers);
    rebuilt = Inserter(wide, settings_.balance, points).run(workers);
    storage_ = std::move(wide);
  } else {
    detach(workers);
    rebuilt = Inserter(storage_, settings_.balance, points).run(workers);
  }
  issued_ += Id(points.size);
  if (directory_ && !directory_->append(points)) directory_.reset();
  finish_update(rebuilt, workers);
  return points.first_id;
}

}  // namespace pkd
