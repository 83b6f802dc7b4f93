#include "search/knn/perpendicular.hpp"

#include "geometry/metric.hpp"

namespace pkd {
namespace {

struct Slot {
  const Node* leaf = nullptr;  // null for an id that is deleted
  size_t index = 0;
};

std::vector<Slot> slots_by_id(const Tree& tree, size_t threads) {
  std::vector<Slot> slots(size_t(tree.issued()));
  tree.storage().for_each_leaf(threads, [&](const Node& node, size_t /*offset*/, size_t) {
    const Id* ids = tree.storage().leaf(node).ids;
    for (size_t i = 0; i < node.size; ++i) slots[size_t(ids[i])] = {&node, i};
  });
  return slots;
}

}  // namespace

void rank_perpendicular_by_id(const Tree& tree, Rows<double> queries, bool own, Chords chords,
                              std::span<double> distances, Id* ids, Workers workers) {
  constexpr size_t kQueriesPerTask = 16;
  if (distances.empty()) return;
  const size_t k = distances.size() / queries.size;
  const auto is_blank = [&](size_t row) {
    return std::all_of(queries[row], queries[row] + queries.dims, [](double x) { return x == 0; });
  };
  bool any_tied = false;
  for (size_t row = 0; row < queries.size; ++row) {
    const std::span<double> found = distances.subspan(row * k, k);
    if (is_blank(row)) {
      std::ranges::fill(found, 1.0);
      for (size_t i = 0; i < k; ++i) ids[row * k + i] = Id(own && i >= row ? i + 1 : i);
    } else {
      any_tied = any_tied || std::ranges::binary_search(found, 1.0);
    }
  }
  if (!any_tied) return;
  const size_t threads = workers.threads(queries.size, kQueriesPerTask);
  const std::vector<Slot> slots = slots_by_id(tree, threads);
  const Euclidean<0> metric(tree.dims());
  const auto rank_row = [&](size_t row, double* point) {
    if (is_blank(row)) return;
    const auto tied = std::ranges::equal_range(distances.subspan(row * k, k), 1.0);
    Id* next = ids + (tied.begin() - distances.begin());
    Id* const end = next + tied.size();
    if (end < ids + (row + 1) * k) return std::sort(next, end);
    // The ties reach the end of the row, so there may be more of them. In sparse data nearly all
    // points are among them, and trying the ids in order soon finds enough.
    for (size_t id = 0; id < slots.size() && next < end; ++id) {
      if (id % kSweepGrain == 0) Interrupt::check();
      if (!slots[id].leaf || (own && id == row)) continue;
      tree.storage().copy_point(*slots[id].leaf, slots[id].index, point);
      if (chords.distance(std::sqrt(distance(metric, point, queries[row]))) == 1) *next++ = Id(id);
    }
  };
  parallel_blocks(queries.size, kQueriesPerTask, threads, [&](size_t begin, size_t end, size_t) {
    const Buffer<double> point(tree.dims());
    for (size_t row = begin; row < end; ++row) rank_row(row, point.data());
  });
}

}  // namespace pkd
