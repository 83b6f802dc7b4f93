// A kd-tree for one clustering. Each point has a label, and each subtree knows the range of its
// points' labels, so that a search can skip those that hold none of interest.
//
// A point is known by its *position*, which counts the points from left to right, so that the data
// of neighbours lies together. The id in a leaf holds the position, with the point's row of the
// input in the bits above it. A search's ties therefore still go to the lowest row.
#pragma once

#include "kdtree/tree.hpp"

namespace pkd {

// Throws unless the points, which are called X, are finite and lie in the periodic box.
Magnitudes require_clusterable(const AnyRows& points, std::span<const double> period,
                               Workers workers);
// A tree of such points. Each of its leaves is heavy or fits one Block.
std::unique_ptr<Tree> tree_for_clustering(const AnyRows& points, Magnitudes magnitudes,
                                          const std::vector<double>& period, Workers workers);

class LabeledTree {
 public:
  using Label = uint32_t;
  static constexpr Label kHighestLabel = INT32_MAX;  // vectors compare them as signed numbers
  // With more points an id has no room for the row, and ties go to the lowest position.
  static constexpr size_t kMostOrderedByRow = size_t{1} << 31;

  struct Range {
    Label least;
    Label greatest;
  };

  // The tree is not empty, and has never been updated. The labels start undefined.
  LabeledTree(std::unique_ptr<Tree> tree, Workers workers);

  [[nodiscard]] const Tree& tree() const { return *tree_; }
  [[nodiscard]] const Storage& storage() const { return tree_->storage(); }
  [[nodiscard]] size_t size() const { return tree_->size(); }
  // For a pass over the points.
  [[nodiscard]] size_t threads() const { return threads_; }

  [[nodiscard]] size_t position(Id id) const { return size_t(id & position_bits_); }
  [[nodiscard]] size_t first_position(const Node& leaf) const {
    return position(storage().leaf(leaf).ids[0]);
  }
  [[nodiscard]] Id row(size_t position) const { return rows_[position]; }

  // By position. Call update_ranges() after changing them.
  [[nodiscard]] Label* labels() { return labels_.data(); }
  [[nodiscard]] const Label* labels() const { return labels_.data(); }
  void update_ranges();

  // The first point of a heavy leaf stands for all its copies.
  [[nodiscard]] Range range(const Node& node) const {
    return node.is_leaf() ? range_of(first_position(node), node.measured_size())
                          : ranges_[node.number];
  }

  // Bit i says whether the label at position first + i passes the test, for up to 64 points. The
  // test takes a vector of labels, and compares it lane by lane.
  template <class Test>
  [[nodiscard]] PKD_INLINE uint64_t select(size_t first, size_t count, const Test& test) const {
    uint64_t mask = 0;
    for (size_t i = 0; i < count; i += simd::kFloatLanes)
      mask |= uint64_t{simd::bits(test(simd::load_as<simd::Keys>(&labels_[first + i])))} << i;
    return mask & simd::low_bits(count);
  }

  // A value for each inner node, by Node::number. of_leaf(first, count) gives that of a leaf's
  // distinct points, and combine(left, right) that of two children.
  template <class OfLeaf, class Combine>
  [[nodiscard]] auto fold_upward(const OfLeaf& of_leaf, const Combine& combine) const {
    Buffer<decltype(of_leaf(0, 0))> values(inner_.size());
    const auto of = [&](Storage::Part part) {
      const Node& node = *part.node;
      return node.is_leaf() ? of_leaf(part.offset, node.measured_size()) : values[node.number];
    };
    const auto fold = [&](size_t begin, size_t end) {
      for (size_t number = end; number-- > begin;) {
        const auto [left, right] = storage().children(inner_[number]);
        values[number] = combine(of(left), of(right));
      }
    };
    parallel_for(task_ends_.size() - 1, threads_,
                 [&](size_t task, size_t) { fold(task_ends_[task], task_ends_[task + 1]); });
    fold(0, task_ends_[0]);
    return values;
  }

 private:
  void number_points();
  void number_inner_nodes();
  [[nodiscard]] Range range_of(size_t first, size_t count) const;

  std::unique_ptr<Tree> tree_;
  size_t threads_;
  Id position_bits_;
  Buffer<Id> rows_;
  Buffer<Label> labels_;
  // By Node::number. Parents come before their children: first the top of the tree, and then each
  // of the subtrees below it, which are one parallel task each.
  Buffer<Storage::Part> inner_;
  std::vector<size_t> task_ends_;  // of the top, and then of each subtree
  Buffer<Range> ranges_;
};

}  // namespace pkd
