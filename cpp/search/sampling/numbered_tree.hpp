// A tree's nodes under numbers, so that a sampler can keep state for each and climb to its parent.
#pragma once

#include "kdtree/tree.hpp"
#include "search/leaf_scan.hpp"
#include "search/options.hpp"

namespace pkd {

// Where a point lies: its leaf's number and its slot there, in one word.
class Place {
 public:
  Place() = default;
  Place(size_t leaf, size_t slot) : word_(leaf * Block::kCapacity + slot) {}

  [[nodiscard]] size_t leaf() const { return word_ / Block::kCapacity; }
  [[nodiscard]] size_t slot() const { return word_ % Block::kCapacity; }

 private:
  size_t word_;
};

// It has only the points that the mask leaves visible. Each leaf is heavy or fits one Block.
class NumberedTree {
 public:
  // The root is number 0, and a parent comes before its children. An empty subtree is a leaf.
  struct Entry {
    const Node* node;
    size_t parent;
    size_t left;  // which the right child follows; 0 for a leaf
  };

  NumberedTree(const Tree& given, const SearchOptions& options, Workers workers);

  [[nodiscard]] const Tree& tree() const { return copy_ ? *copy_ : given_; }
  [[nodiscard]] const Storage& storage() const { return tree().storage(); }
  [[nodiscard]] size_t nodes() const { return entries_.size(); }
  [[nodiscard]] const Entry& operator[](size_t number) const { return entries_[number]; }
  static size_t sibling(size_t number) { return number % 2 ? number + 1 : number - 1; }

  // Calls f(number, node) in parallel for each leaf that has points.
  template <class F>
  void for_each_leaf(Workers workers, const F& f) const {
    parallel_blocks(nodes(), kSweepLeaves, workers.threads(tree().size(), kSweepGrain),
                    [&](size_t begin, size_t end, size_t /*thread*/) {
                      for (size_t number = begin; number < end; ++number) {
                        const Node& node = *entries_[number].node;
                        if (node.is_leaf() && node.size > 0) f(number, node);
                      }
                    });
  }

  // Calls f with the metric between the points.
  template <class F>
  auto with_metric(Norm norm, const F& f) const {
    return pkd::with_metric(tree().dims(), given_.guard(norm, given_.magnitudes()),
                            given_.settings().period, f);
  }

 private:
  const Tree& given_;
  std::unique_ptr<Tree> copy_;
  std::vector<Entry> entries_;
};

}  // namespace pkd
