// The ways of naming points to delete: by id, by coordinates and by box.

#include "base/parallel_algorithms.hpp"
#include "geometry/coordinate_checks.hpp"
#include "geometry/wrapped_box.hpp"
#include "kdtree/tree.hpp"
#include "kdtree/update/two_round_delete.hpp"

namespace pkd {
namespace {

// Reading this many ids in the leaves costs as much as locating one point.
constexpr size_t kSweptPerLocated = 32;

constexpr auto kAlwaysEnter = [](Visit& /*visit*/, size_t /*left*/) { return true; };

void add_bits(uint64_t mask, size_t base, std::vector<size_t>& slots) {
  for_each_bit(mask, [&](size_t i) { slots.push_back(base + i); });
}

// A route through every node that `wanted` accepts, for deletions that have no rows to sieve.
template <class Wanted>
struct Sweep {
  const Storage& storage;
  Wanted wanted;

  [[nodiscard]] Route top() const {
    Route route;
    Trail waiting{{&storage.root(), Visit::kNoParent}};
    while (!waiting.empty()) {
      const Visit visit = waiting.back();
      waiting.pop_back();
      if (visit.node->is_leaf() || visit.node->size <= kSweepGrain) {
        route.branches.push_back(visit);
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
      const Node& node = *trail[at].node;
      if (node.is_leaf()) continue;
      if (wanted(Storage::left(node))) extend(storage, trail, Storage::left(node), at);
      if (wanted(storage.right(node))) extend(storage, trail, storage.right(node), at);
    }
  }
};
template <class Wanted>
Sweep(const Storage&, Wanted) -> Sweep<Wanted>;

// The points as tagged rows. An id that is already deleted leads to a leaf without it.
Buffer<double> locate(const Directory& directory, std::span<const Id> ids, size_t dims,
                      Workers workers) {
  constexpr size_t kBlock = 1024;  // ids a task; each is a cache miss
  const size_t stride = Rows<double>::tagged_stride(dims);
  Buffer<double> rows(ids.size() * stride);
  parallel_blocks(ids.size(), kBlock, workers.threads(ids.size(), kUpdateGrain),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t i = begin; i < end; ++i) {
                      if (i + kGatherAhead < end) directory.prefetch(ids[i + kGatherAhead]);
                      const double* point = directory.last_seen(ids[i]);
                      double* row = &rows[i * stride];
                      for (size_t d = 0; d < dims; ++d) row[d] = point ? point[d] : kNaN;
                      simd::store(row + dims, ids[i]);
                    }
                  });
  return rows;
}

// Finds the slots of located rows, which may repeat.
void match_ids(const Storage& storage, const Batch& batch, const Visit& visit,
               std::vector<size_t>& slots) {
  const Node& node = *visit.node;
  const Id* held = storage.leaf(node).ids;
  const auto first = ptrdiff_t(slots.size());
  for (const size_t row : batch.order(visit)) {
    check_if_long(node);
    const Id id = batch.rows().id(row);
    const size_t slot = node.is_heavy()
                            ? size_t(std::lower_bound(held, held + node.size, id) - held)
                            : find(held, node.size, id);
    if (slot < node.size && held[slot] == id) slots.push_back(slot);
  }
  if (visit.end - visit.begin == 1) return;
  std::sort(slots.begin() + first, slots.end());
  slots.erase(std::unique(slots.begin() + first, slots.end()), slots.end());
}

// Each row claims the equal point with the lowest id, earlier rows first.
template <class T>
void match_points(const Storage& storage, const Batch& batch, const Visit& visit, Id* matches,
                  std::vector<size_t>& slots) {
  const Node& node = *visit.node;
  const Leaf leaf = storage.leaf(node);
  const Rows<double> rows = batch.rows();
  const size_t first = slots.size();
  std::ranges::sort(batch.order(visit));
  for (const size_t row : batch.order(visit)) {
    check_if_long(node);
    const double* point = rows[row];
    if (!contains(storage.box(node), {point, point}, rows.dims)) continue;
    const auto taken = [&](size_t slot) {
      return std::lower_bound(slots.begin() + ptrdiff_t(first), slots.end(), slot);
    };
    size_t best = node.is_heavy() ? slots.size() - first : node.size;
    for (size_t base = 0; base < node.size && !node.is_heavy(); base += 64) {
      const size_t count = std::min<size_t>(64, node.size - base);
      uint64_t equal =
          between(leaf.column<T>(0) + base, count, point[0], point[0]) & simd::low_bits(count);
      // Nearly always one point is left, which is cheaper to check than another column to read.
      for_each_bit(equal, [&](size_t i) {
        for (size_t d = 1; d < rows.dims; ++d)
          equal &= ~(uint64_t{leaf.column<T>(d)[base + i] != point[d]} << i);
      });
      for_each_bit(equal, [&](size_t i) {
        const size_t slot = base + i;
        if (taken(slot) != slots.end() && *taken(slot) == slot) return;
        if (best == node.size || leaf.ids[slot] < leaf.ids[best]) best = slot;
      });
    }
    if (best == node.size) continue;
    slots.insert(taken(best), best);
    matches[rows.id(row)] = leaf.ids[best];
  }
}

void erase_rows(const Storage& storage, Rows<double> rows, TwoRoundDelete& deletion,
                Workers workers,
                FunctionRef<void(const Batch&, const Visit&, std::vector<size_t>&)> match,
                bool reads_coordinates = false) {
  Batch batch(storage, rows);
  const size_t threads = workers.threads(rows.size, kUpdateGrain);
  Route route = batch.sieve_down(threads, kAlwaysEnter);
  deletion.run(route, threads, [&](Trail& trail) { batch.partition_down(trail, kAlwaysEnter); },
               {[&](const Visit& visit, std::vector<size_t>& slots) { match(batch, visit, slots); },
                reads_coordinates});
}

void erase_by_sweep(const Storage& storage, const IdSet& doomed, TwoRoundDelete& deletion,
                    Workers workers) {
  const IdFilter filter(doomed, workers);
  const Sweep sweep{storage, [](const Node& /*node*/) { return true; }};
  Route route = sweep.top();
  const auto match = [&](const Visit& visit, std::vector<size_t>& slots) {
    const size_t size = visit.node->size;
    Trace::note_points(size);
    const Id* held = storage.leaf(*visit.node).ids;
    for (size_t base = 0; base < size; base += 64)
      add_bits(filter.members(held + base, std::min<size_t>(64, size - base)), base, slots);
  };
  deletion.run(route, workers.threads(storage.size(), kSweepGrain), sweep, {match});
}

// `box` is a Box or a WrappedBox.
template <class Query>
void erase_by_box(const Storage& storage, Query box, bool outside, TwoRoundDelete& deletion,
                  Workers workers) {
  const auto meets = [&](const Node& node) {
    return overlaps(box, storage.box(node), storage.dims());
  };
  const Sweep sweep{storage, [&](const Node& node) {
                      return outside ? !contains(box, storage.box(node), storage.dims())
                                     : meets(node);
                    }};
  Route route = sweep.top();
  const auto match = [&](const Visit& visit, std::vector<size_t>& slots) {
    const Node& node = *visit.node;
    const bool is_met = meets(node);
    for (size_t base = 0; base < node.size; base += 64) {
      const uint64_t within = is_met ? storage.in_box(node, base, box) : 0;
      const uint64_t all = simd::low_bits(std::min<size_t>(64, node.size - base));
      add_bits(outside ? all & ~within : within, base, slots);
    }
  };
  deletion.run(route, workers.threads(route.branches.size(), 2), sweep, {match});
}

}  // namespace

size_t Tree::erase(std::span<const Id> ids, Workers workers) {
  const ProgressPhase phase("deleting");
  require_issued(ids, issued_, workers);
  if (ids.empty()) return 0;
  detach(workers);
  TwoRoundDelete deletion(storage_, settings_.balance, workers);
  remove_ids(ids, deletion, workers);
  return finish_erase(deletion, workers);
}

void Tree::remove_ids(std::span<const Id> ids, TwoRoundDelete& deletion, Workers workers) {
  const Directory* known = ids.size() * kSweptPerLocated < size() ? directory(workers) : nullptr;
  if (!known) return erase_by_sweep(storage_, IdSet(ids, workers), deletion, workers);
  const Buffer<double> rows = locate(*known, ids, dims(), workers);
  erase_rows(storage_, Rows<double>::tagged(rows.data(), ids.size(), dims()), deletion, workers,
             [&](const Batch& batch, const Visit& visit, std::vector<size_t>& slots) {
               match_ids(storage_, batch, visit, slots);
             });
}

void Tree::erase_points(Rows<double> points, Workers workers, Deliver deliver) {
  const ProgressPhase phase("deleting");
  require_finite(points, "points", workers);
  Buffer<Id> matches(points.size);
  parallel_fill(matches.data(), matches.size(), workers.threads(matches.size(), kStreamGrain), -1);
  if (points.size == 0) return deliver(std::move(matches));
  detach(workers);
  TwoRoundDelete deletion(storage_, settings_.balance, workers);
  erase_rows(
      storage_, points, deletion, workers,
      [&](const Batch& batch, const Visit& visit, std::vector<size_t>& slots) {
        storage_.with_precision(
            [&]<class T>(T) { match_points<T>(storage_, batch, visit, matches.data(), slots); });
      },
      true);
  deliver(std::move(matches));
  finish_erase(deletion, workers);
}

void Tree::erase_box(Box box, bool outside, Workers workers, Deliver deliver) {
  const ProgressPhase phase("deleting");
  detach(workers);
  TwoRoundDelete deletion(storage_, settings_.balance, workers);
  if (settings_.period.empty()) {
    erase_by_box(storage_, box, outside, deletion, workers);
  } else {
    erase_by_box(storage_, BoxWrapper(settings_.period)(box), outside, deletion, workers);
  }
  const std::span<const std::vector<Id>> runs = deletion.removed();
  Buffer<Id> removed;
  const auto count = [&](size_t run, size_t end) { return run < end ? runs[run].size() : 0; };
  parallel_scan(
      runs.size(), 1, workers.threads(deletion.removed_count(), kStreamGrain), count,
      [&](size_t total) { removed = Buffer<Id>(total); },
      [&](size_t run, size_t end, size_t before) {
        if (run < end) std::ranges::copy(runs[run], &removed[before]);
      });
  deliver(IdSet(removed.span(), workers).sorted(workers));
  finish_erase(deletion, workers);
}

size_t Tree::finish_erase(TwoRoundDelete& deletion, Workers workers) {
  Interrupt::last_check();
  const size_t rebuilt = deletion.commit();
  const size_t count = deletion.removed_count();
  if (directory_) directory_->erase(deletion.removed(), workers.threads(count, kSweepGrain));
  if (count > 0) finish_update(rebuilt, workers);
  return count;
}

}  // namespace pkd
