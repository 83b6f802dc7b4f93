// Decides which points of one leaf have enough neighbours, when that is far more than a leaf holds.
//
// One walk for the whole leaf sorts the tree, for each point, into what is surely within reach and
// the leaves that the edge of its ball crosses. Those are measured only until the answer is
// certain, one way or the other.
#pragma once

#include "base/instrumentation.hpp"
#include "search/leaf_scan.hpp"

namespace pkd {

template <class Metric>
class NeighborCounts {
 public:
  NeighborCounts(const Storage& storage, const Metric& metric)
      : storage_(storage), metric_(metric) {}

  // `home` is an ordinary leaf of one block, and `bound` a reduced distance.
  void start(const Node& home, double bound, double needed) {
    bound_ = bound;
    needed_ = needed;
    crossed_.clear();
    std::fill_n(sure_, home.size, 0);
    std::fill_n(unsure_, home.size, 0);
    common_ = 0;
    const Box mine = box_of(home, metric_.dims());
    storage_.walk(storage_.root(), [&](const Node& node) {
      const Box box = box_of(node, metric_.dims());
      if (double(common_) >= needed || min_distance(metric_, mine, box) > bound) return false;
      if (max_distance(metric_, mine, box) <= bound) {
        common_ += node.size;
        return false;
      }
      if (node.is_leaf()) classify_leaf(home, node);
      return true;
    });
  }

  // An upper bound on the count of the leaf's point i, which reaches `needed` only if the count
  // does.
  double of(size_t i, const double* point) {
    size_t least = common_ + sure_[i];
    size_t most = least + unsure_[i];
    for (const auto& [leaf, points] : crossed_) {
      if (double(least) >= needed_ || double(most) < needed_) break;
      if (!(points >> i & 1)) continue;
      size_t found = 0;
      const auto take = [&](const Block& block) {
        found += size_t(std::popcount(block.near));
        return true;
      };
      scan_leaf(storage_, *leaf, metric_, point, bound_, take, {.distances = false});
      measured_.count += leaf->size;
      least += found;
      most -= leaf->size - found;
    }
    return double(most);
  }

  // The points that it has measured so far.
  [[nodiscard]] size_t measured() const { return measured_.count; }

 private:
  void classify_leaf(const Node& home, const Node& other) {
    const Box box = box_of(other, metric_.dims());
    const uint64_t inside = within_in_leaf(
        storage_, home, 0, bound_, [&](const auto& x) { return max_distances(metric_, x, box); });
    const uint64_t crossing = near_box(storage_, home, metric_, box, bound_) & ~inside;
    measured_.count += home.size;
    for_each_bit(inside, [&](size_t i) { sure_[i] += other.size; });
    for_each_bit(crossing, [&](size_t i) { unsure_[i] += other.size; });
    if (crossing) crossed_.emplace_back(&other, crossing);
  }

  const Storage& storage_;
  Metric metric_;
  Tally measured_{work_done.measured};

  // These describe the leaf in hand.
  double bound_ = 0;
  double needed_ = 0;
  size_t common_ = 0;                // points within reach of all of it
  size_t sure_[Block::kCapacity];    // more points within reach of each
  size_t unsure_[Block::kCapacity];  // points in the leaves that each one's ball crosses
  // Those leaves, each with a bit for the points whose balls cross it.
  std::vector<std::pair<const Node*, uint64_t>> crossed_;
};

}  // namespace pkd
