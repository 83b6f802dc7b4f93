// The depth-first walk of one query through a kd-tree. A collector steers it with these members:
//
//   bound()           The greatest reduced distance that is still of interest.
//   take(block)       Accepts candidates. One that needs their coordinates has take(block, leaf,
//                     query) instead, and cannot be scanned.
//   take_leaf(storage, node, query)
//                     Optional. Measures and takes a heavy leaf, or one of a single block.
//   needs()           Says what it can use of a leaf.
//   take_whole(node)  Optional. Offers a subtree that lies within the bound, and returns whether
//                     the collector has accepted it.
//   skip(node, query) Optional, instead of take_whole(). Is asked about each subtree that the walk
//                     reaches, and returns whether to pass it by. It may first add an estimate of
//                     the subtree to its result.
//   wanted(ids, count)
//                     Optional, for scans. Has a bit for each point that is worth measuring.
//   meets_ties(), lowest_id(node)
//                     Optional. While the first holds, a walk enters the child of lower id first
//                     if both are equally far.
//   merge(other)      For scans and cooperative walks. Adds what another collector has found for
//                     the same query among other points.
#pragma once

#include <iterator>

#include "base/instrumentation.hpp"
#include "search/home_path.hpp"
#include "search/leaf_scan.hpp"
#include "search/planner.hpp"

namespace pkd {

template <class Collector>
concept Skips =
    requires(Collector collector, Node node, double* query) { collector.skip(node, query); };

// A collector cannot be moved, so a container makes it in place, as this.
template <class Job>
struct CollectorOf {
  explicit CollectorOf(const Job& job) : collector(job.collector()) {}
  typename Job::Collector collector;
};

template <class Metric>
class Traversal {
 public:
  Traversal(const Storage& storage, Metric metric, double eps = 0, Mask mask = {})
      : storage_(storage),
        metric_(metric),
        mask_(mask),
        slack_(eps > 0 ? std::min(metric.reduce(1 + eps), kLargest) : 1),
        cold_leaves_(storage.dims() > Home::kDims && is_mostly_out_of_cache(storage)),
        home_(storage) {}
  Traversal(const Traversal&) = delete;

  [[nodiscard]] const Metric& metric() const { return metric_; }

  // The points that it has come to so far.
  [[nodiscard]] size_t measured() const { return measured_.count; }
  // In many dimensions, the next search gives up once it has come to this many more.
  void allow(size_t points) { limit_ = measured() + points; }
  [[nodiscard]] bool gave_up() const { return measured() > limit_; }

  // From the far side of a sphere, the side of a split says little about which child is nearer.
  // Searches then start at the root, and go by the children's boxes.
  void set_far_outside(bool far) { far_ = far; }

  // A lower bound on the distance to a subtree, relaxed by eps.
  [[nodiscard]] PKD_INLINE double reach(const Node& node, const double* query) const {
    return relax(min_distance(metric_, query, box_of(node, metric_.dims())));
  }

  // Searches the whole tree: from the query's own leaf upward, where the dimension allows.
  template <class Collector>
  PKD_INLINE void search(const double* query, Collector& collector) {
    if constexpr (Metric::kDims == 0) {
      descend(storage_.root(), query, collector);
    } else {
      size_t level = steers_by_boxes() ? 0 : home_.template move_to<Metric::kDims>(query);
      for (const Node* next = &home_.node(level);;) {
        descend(*next, query, collector);
        for (next = nullptr; !next; --level) {
          if (level == 0 || !home_.leaves_cell(level, collector.bound())) return;
          const Node& parent = home_.node(level - 1);
          if (relax(metric_.across(query[parent.axis], parent.split, 0)) <= collector.bound() &&
              (home_.sibling(level).is_leaf() ||
               reach(home_.sibling(level), query) <= collector.bound())) {
            next = &home_.sibling(level);
          }
        }
      }
    }
  }

  template <class Collector>
  [[gnu::noinline]] void search_below(const Node& top, const double* query, Collector& collector) {
    descend(top, query, collector);
  }

 private:
  static constexpr size_t kWideLeafBytes = 16384;  // half the first-level cache
  static constexpr size_t kUsualDepth = 64;        // only ties make a tree deeper

  struct Waiting {
    const Node* node;
    double distance;
  };

  template <class Collector>
  PKD_INLINE void descend(const Node& top, const double* query, Collector& collector) {
    const Metric metric = metric_;
    const auto in_reach = [&](const Node* node) {
      return reach(*node, query) <= collector.bound();
    };
    const Node* node = &top;
    size_t depth = 0;
    for (;;) {
      while (!node->is_leaf() && !settled(*node, query, collector)) {
        const double x = query[node->axis];
        const Node* left = child_of(*node, false, metric.dims());
        const Node* right = child_of(*node, true, metric.dims());
        if (depth == capacity_) [[unlikely]]
          grow();
        Waiting& other = stack_[depth];
        bool left_first = x < node->split;
        if (steers_by_boxes() || meets_ties(collector)) {
          left_first = is_left_nearer(*node, query, collector, other.distance);
        } else {
          other.distance = relax(metric.across(x, node->split, size_t(node->axis)));
        }
        depth += other.distance <= collector.bound();
        if (left_first) {
          node = left;
          other.node = right;
        } else {
          node = right;
          other.node = left;
        }
      }
      if (node->is_leaf() && in_reach(node) && !leaf_settled(*node, query, collector)) {
        leaves_.step();
        // Many columns are more streams than the hardware prefetcher follows.
        if (cold_leaves_ && Metric::kDims == 0) storage_.prefetch_leaf(*node, kWideLeafBytes);
        measured_.count += node->measured_size();
        if (Metric::kDims == 0 && gave_up()) return;
        collect_leaf(storage_, *node, metric_, query, collector, mask_);
      }
      do {
        if (depth == 0) return;
        node = stack_[--depth].node;
      } while (stack_[depth].distance > collector.bound() || !(node->is_leaf() || in_reach(node)));
    }
  }

  [[nodiscard]] bool steers_by_boxes() const { return std::is_same_v<Metric, Sphere> && far_; }

  template <class Collector>
  PKD_INLINE static bool meets_ties(const Collector& collector) {
    if constexpr (requires { collector.meets_ties(); }) return collector.meets_ties();
    return false;
  }

  // Also gives the distance to the other child.
  template <class Collector>
  [[gnu::noinline]] bool is_left_nearer(const Node& node, const double* query,
                                        const Collector& collector, double& other) const {
    const Node& left = *child_of(node, false, metric_.dims());
    const Node& right = *child_of(node, true, metric_.dims());
    const double to_left = reach(left, query);
    const double to_right = reach(right, query);
    other = simd::max(to_left, to_right);
    if constexpr (requires { collector.meets_ties(); }) {
      if (to_left == to_right) return collector.lowest_id(left) < collector.lowest_id(right);
    }
    return to_left <= to_right;
  }

  // Stays finite, so that no eps can prune before there is a bound.
  [[nodiscard]] PKD_INLINE double relax(double distance) const {
    return slack_ == 1 ? distance : simd::min(distance * slack_, kLargest);
  }

  template <class Collector>
  PKD_INLINE bool settled(const Node& node, const double* query, Collector& collector) const {
    if constexpr (Skips<Collector>) return collector.skip(node, query);
    if constexpr (requires { collector.take_whole(node); }) {
      // A ball that holds the subtree crosses its split, which is cheap to rule out.
      if (mask_ || node.size == 0) return false;
      if (!node.is_leaf() &&
          metric_.across(query[node.axis], node.split, size_t(node.axis)) > collector.bound()) {
        return false;
      }
      if (max_distance(metric_, {query, query}, storage_.box(node)) > collector.bound())
        return false;
      return collector.take_whole(node);
    }
    return false;
  }

  // Measuring an ordinary leaf costs less than finding out that it could be taken whole.
  template <class Collector>
  PKD_INLINE bool leaf_settled(const Node& leaf, const double* query, Collector& collector) const {
    return (Skips<Collector> || leaf.is_heavy()) && settled(leaf, query, collector);
  }

  [[gnu::noinline]] void grow() {
    std::vector<Waiting> larger(2 * capacity_);
    std::copy_n(stack_, capacity_, larger.data());
    deep_ = std::move(larger);
    stack_ = deep_.data();
    capacity_ *= 2;
  }

  const Storage& storage_;
  Metric metric_;
  Mask mask_;
  double slack_;
  CheckEvery<Metric::kDims ? 1024 : 128> leaves_;  // a wide leaf takes longer
  Tally measured_{work_done.measured};
  size_t limit_ = SIZE_MAX;
  bool cold_leaves_;
  bool far_ = false;
  Home home_;
  Waiting shallow_[kUsualDepth];
  std::vector<Waiting> deep_;
  Waiting* stack_ = shallow_;
  size_t capacity_ = std::size(shallow_);
};

}  // namespace pkd
