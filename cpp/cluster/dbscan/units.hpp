// DBSCAN cuts its tree into units, and joins the core points of one unit to those of another a pair
// of leaves at a time. A *solid* unit is a subtree that is narrower than eps and heavy enough to be
// all core, like a cell of the grid. The other units are leaves, whose points are bits of a mask.
#pragma once

#include "cluster/dbscan/jobs.hpp"

namespace pkd {

struct Unit {
  Storage::Part part;
  bool solid;
  uint64_t cores = 0;     // of a leaf that is not solid
  bool connected = true;  // whether its core points are all joined within it

  [[nodiscard]] size_t first_core() const {
    return part.offset + (solid ? 0 : size_t(std::countr_zero(cores)));
  }
};

struct Units {
  template <class Metric>
  Units(const DbscanState& state, const Metric& metric)
      : starting_at(state.tree.labels()), near_in_leaf(state.tree.size()) {
    const Storage& storage = state.tree.storage();
    const bool monotonic = state.options.monotonic();
    const auto is_solid = [&](const Node& node, size_t offset) {
      const Box box = box_of(node, metric.dims());
      if (!monotonic || max_distance(metric, box, box) > state.bound) return false;
      double weight = state.weights.size() ? 0 : double(node.size);
      for (size_t i = 0;
           state.weights.size() && i < node.size && weight < state.options.min_samples;)
        weight += state.weights[offset + i++];
      return weight >= state.options.min_samples;
    };
    // Cuts a subtree into solid units and leaves, or stops at nodes of `grain` points.
    const auto cut = [&](Storage::Part top, size_t grain) {
      std::vector<Unit> units;
      storage.walk(*top.node, [&](const Node& node) {
        const bool solid = is_solid(node, top.offset);
        if (!solid && !node.is_leaf() && node.size > grain) return true;
        units.push_back({{&node, std::exchange(top.offset, top.offset + node.size)}, solid});
        return false;
      });
      return units;
    };
    const std::vector<Unit> tasks = cut({&storage.root(), 0}, kSweepGrain);
    std::vector<std::vector<Unit>> found(tasks.size());
    parallel_scan(
        tasks.size(), 1, state.tree.threads(),
        [&](size_t task, size_t /*end*/) {
          return (found[task] = cut(tasks[task].part, 0)).size();
        },
        [&](size_t total) {
          if (total > UINT32_MAX) throw std::overflow_error("too many points for DBSCAN");
          all = Buffer<Unit>(total);
        },
        [&](size_t task, size_t /*end*/, size_t number) {
          for (const Unit& unit : found[task]) {
            starting_at[unit.part.offset] = uint32_t(number);
            all[number++] = unit;
          }
        });
  }

  Buffer<Unit> all;  // from left to right

  // The rest are by position.
  // A unit's number, only where it starts. It borrows the tree's labels, which are set later.
  uint32_t* starting_at;
  Buffer<uint64_t> near_in_leaf;  // the points of its own leaf within eps, unless its unit is solid
};

// The points of a leaf, or the first 64 of a heavy one, that are within the bound of a point.
template <class Metric>
PKD_INLINE uint64_t near_in(const Storage& storage, const Node& leaf, const Metric& metric,
                            const double* point, double bound) {
  uint64_t near = 0;
  const auto take = [&](const Block& block) {
    near = block.near;
    return false;
  };
  scan_leaf(storage, leaf, metric, point, bound, take, {.distances = false});
  return near;
}

// One thread's way to join units.
template <class Metric>
class UnitJoiner {
 public:
  UnitJoiner(const DbscanState& state, const Units& units, const Metric& metric)
      : state_(state),
        storage_(state.tree.storage()),
        units_(units),
        metric_(metric),
        point_(metric.dims()) {}

  // The points that it has measured so far.
  [[nodiscard]] size_t measured() const { return measured_.count; }

  // Joins a unit's core points to those of the units before it, so that each pair of units is
  // looked at once. Returns false if it gave up after measuring `most` points.
  bool join_to_earlier(const Unit& unit, double most) {
    const double limit = double(measured()) + most;
    for (open_.assign(1, {&storage_.root(), 0}); !open_.empty();) {
      const Part part = open_.back();
      open_.pop_back();
      if (part.offset >= unit.part.offset || are_apart(unit.part, part)) continue;
      const Unit& other = units_.all[units_.starting_at[part.offset]];
      if (other.part.node != part.node) {
        for (const Part child : storage_.children(part)) open_.push_back(child);
      } else if (other.solid || other.cores) {
        if (double(measured()) > limit) return false;
        join_pair(unit, other);
      }
    }
    return true;
  }

 private:
  using Part = Storage::Part;

  [[nodiscard]] PKD_INLINE Box box(Part part) const { return box_of(*part.node, metric_.dims()); }
  [[nodiscard]] PKD_INLINE bool are_apart(Part a, Part b) const {
    return min_distance(metric_, box(a), box(b)) > state_.bound;
  }

  void join_pair(const Unit& a, const Unit& b) {
    const bool one_edge_suffices = a.connected && b.connected;
    if (one_edge_suffices && state_.sets.joined(a.first_core(), b.first_core())) return;
    for (pairs_.assign(1, {a.part, b.part}); !pairs_.empty();) {
      const auto [from, to] = pairs_.back();
      pairs_.pop_back();
      if (are_apart(from, to)) continue;
      if (!from.node->is_leaf() && (to.node->is_leaf() || from.node->size >= to.node->size)) {
        for (const Part child : storage_.children(from)) pairs_.emplace_back(child, to);
      } else if (!to.node->is_leaf()) {
        for (const Part child : storage_.children(to)) pairs_.emplace_back(from, child);
      } else if (join_leaves(a, from, b, to) && one_edge_suffices) {
        return;
      }
    }
  }

  // `from` is a leaf of unit a, and `to` one of unit b. Returns whether it found an edge.
  bool join_leaves(const Unit& a, Part from, const Unit& b, Part to) {
    const size_t distinct = from.node->measured_size();
    measured_.count += distinct;
    uint64_t left = (a.solid ? simd::low_bits(distinct) : a.cores) &
                    near_box(storage_, *from.node, metric_, box(to), state_.bound);
    bool found = false;
    while (left) {
      const auto i = size_t(std::countr_zero(left));
      left &= left - 1;
      measured_.count += to.node->measured_size();
      storage_.copy_point(*from.node, i, point_.data());
      uint64_t near = near_in(storage_, *to.node, metric_, point_.data(), state_.bound);
      // Core points that are near each other in one leaf are joined already, and need no edge.
      for (near &= b.solid ? ~uint64_t{0} : b.cores; near;) {
        const size_t j = to.offset + size_t(std::countr_zero(near));
        state_.sets.unite(from.offset + i, j);
        found = true;
        near &= b.connected ? 0 : ~units_.near_in_leaf[j];
        if (b.connected) left &= a.connected ? 0 : ~units_.near_in_leaf[from.offset + i];
      }
    }
    return found;
  }

  const DbscanState& state_;
  const Storage& storage_;
  const Units& units_;
  Metric metric_;
  Tally measured_{work_done.measured};
  std::vector<double> point_;
  std::vector<Part> open_;
  std::vector<std::pair<Part, Part>> pairs_;
};

}  // namespace pkd
