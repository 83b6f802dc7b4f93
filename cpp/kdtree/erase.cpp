// The ways of naming points to delete: by id, by coordinates and by box.

#include "geometry/check.hpp"
#include "kdtree/eraser.hpp"

namespace pkd {
namespace {

constexpr auto kAlwaysEnter = [](Visit& /*visit*/, size_t /*left*/) { return true; };

void add_bits(uint64_t mask, size_t base, std::vector<size_t>& slots) {
  for_each_bit(mask, [&](size_t i) { slots.push_back(base + i); });
}

// A route through every node that `wanted` accepts, for deletions that have no rows to sieve.
template <class Wanted>
struct Sweep {
  const Storage& storage;
  Wanted wanted;

  void add_children(Trail& trail, size_t at) const {
    const Node& node = *trail[at].node;
    for (Node* child : {&Storage::left(node), &storage.right(node)}) {
      if (wanted(*child)) extend(trail, {child, at});
    }
  }

  [[nodiscard]] Route top() const {
    Route route;
    Trail waiting{{&storage.root(), Visit::kNoParent}};
    while (!waiting.empty()) {
      const Visit visit = waiting.back();
      waiting.pop_back();
      if (visit.node->is_leaf() || visit.node->size <= kSweepGrain) {
        route.branches.push_back({visit});
        continue;
      }
      route.top.push_back(visit);
      for (Node* child : {&storage.right(*visit.node), &Storage::left(*visit.node)}) {
        if (wanted(*child)) waiting.push_back({child, route.top.size() - 1});
      }
    }
    return route;
  }

  void operator()(Trail& trail) const {
    for (size_t at = 0; at < trail.size(); ++at) {
      if (!trail[at].node->is_leaf()) add_children(trail, at);
    }
  }
};
template <class Wanted>
Sweep(const Storage&, Wanted) -> Sweep<Wanted>;

// The live points among `ids`, as tagged rows.
Rows<double> locate(const Directory& directory, std::span<const Id> ids, size_t dims,
                    Buffer<double>& memory) {
  const size_t stride = Rows<double>::tagged_stride(dims);
  memory = Buffer<double>(ids.size() * stride);
  size_t found = 0;
  for (size_t i = 0; i < ids.size(); ++i) {
    if (i + 2 * kLookAhead < ids.size()) directory.prefetch(ids[i + 2 * kLookAhead]);
    const double* point = directory.find(ids[i]);
    if (!point) continue;
    double* row = &memory[stride * found++];
    for (size_t d = 0; d < dims; ++d) row[d] = point[d];
    simd::store(row + dims, ids[i]);
  }
  return Rows<double>::tagged(memory.data(), found, dims);
}

// Each row claims the equal point with the lowest id, earlier rows first.
void match_points(const Storage& storage, const Batch& batch, const Visit& visit, Id* matches,
                  std::vector<size_t>& slots) {
  const Node& node = *visit.node;
  const Leaf leaf = storage.leaf(node);
  const Rows<double> rows = batch.rows();
  const size_t first = slots.size();
  std::vector<bool> taken(node.is_heavy() ? 0 : node.size);
  std::ranges::sort(batch.order(visit));
  for (const size_t row : batch.order(visit)) {
    const Box point{rows[row], rows[row]};
    if (!contains(storage.box(node), point, rows.dims)) continue;
    size_t best = node.is_heavy() ? slots.size() - first : node.size;
    for (size_t base = 0; base < taken.size(); base += 64) {
      for_each_bit(storage.in_box(node, base, point), [&](size_t i) {
        const size_t slot = base + i;
        if (!taken[slot] && (best == node.size || leaf.ids[slot] < leaf.ids[best])) best = slot;
      });
    }
    if (best == node.size) continue;
    if (!node.is_heavy()) taken[best] = true;
    slots.push_back(best);
    matches[rows.id(row)] = leaf.ids[best];
  }
  std::sort(slots.begin() + ptrdiff_t(first), slots.end());
}

}  // namespace

size_t Tree::erase(std::span<const Id> ids, Workers workers) {
  require_issued(ids, issued_);
  if (ids.empty()) return 0;
  detach(workers);
  const IdSet doomed(ids);
  const auto pick_members = [&](const Visit& visit, std::vector<size_t>& slots) {
    const size_t size = visit.node->size;
    const Id* held = storage_.leaf(*visit.node).ids;
    for (size_t base = 0; base < size; base += 64) {
      add_bits(doomed.members(held + base, std::min<size_t>(64, size - base)), base, slots);
    }
  };

  // Reading every leaf's ids costs less than locating this many points, and needs no directory.
  if (doomed.size() * (directory_ ? 64 : 256) >= size()) {
    const Sweep sweep{storage_, [](const Node& /*node*/) { return true; }};
    Eraser eraser(*this, sweep.top(), workers.threads(size(), kSweepGrain), sweep, pick_members);
    eraser.commit(workers);
    return eraser.count();
  }

  Buffer<double> memory;
  Batch batch(storage_, locate(directory(workers), doomed.sorted().span(), dims(), memory));
  const size_t threads = workers.threads(batch.rows().size, kUpdateGrain);
  Eraser eraser(
      *this, batch.sieve_down(threads, kAlwaysEnter), threads,
      [&](Trail& trail) { batch.partition_down(trail, kAlwaysEnter); },
      [&](const Visit& visit, std::vector<size_t>& slots) {
        const Node& node = *visit.node;
        if (!node.is_heavy()) return pick_members(visit, slots);
        const Id* held = storage_.leaf(node).ids;
        std::ranges::sort(batch.order(visit));  // rows are in order of id
        for (const size_t row : batch.order(visit)) {
          const Id* found = std::lower_bound(held, held + node.size, batch.rows().id(row));
          if (found < held + node.size) slots.push_back(size_t(found - held));
        }
      });
  eraser.commit(workers);
  return eraser.count();
}

Buffer<Id> Tree::erase_points(Rows<double> points, Workers workers) {
  require_finite(points, "points", workers);
  Buffer<Id> matches(points.size);
  std::ranges::fill(matches, -1);
  if (points.size == 0) return matches;
  detach(workers);
  Batch batch(storage_, points);
  const size_t threads = workers.threads(points.size, kUpdateGrain);
  Eraser(
      *this, batch.sieve_down(threads, kAlwaysEnter), threads,
      [&](Trail& trail) { batch.partition_down(trail, kAlwaysEnter); },
      [&](const Visit& visit, std::vector<size_t>& slots) {
        match_points(storage_, batch, visit, matches.data(), slots);
      })
      .commit(workers);
  return matches;
}

Buffer<Id> Tree::erase_box(Box box, Workers workers) {
  detach(workers);
  const Sweep sweep{storage_,
                    [&](const Node& node) { return overlaps(box, storage_.box(node), dims()); }};
  Route route = sweep.top();
  const size_t threads = workers.threads(route.branches.size(), 2);
  Eraser eraser(*this, std::move(route), threads, sweep,
                [&](const Visit& visit, std::vector<size_t>& slots) {
                  for (size_t base = 0; base < visit.node->size; base += 64) {
                    add_bits(storage_.in_box(*visit.node, base, box), base, slots);
                  }
                });
  Buffer<Id> removed = IdSet(eraser.ids()).sorted();
  eraser.commit(workers);
  return removed;
}

}  // namespace pkd
