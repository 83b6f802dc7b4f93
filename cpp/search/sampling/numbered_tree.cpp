#include "search/sampling/numbered_tree.hpp"

#include "search/visible_points.hpp"

namespace pkd {

NumberedTree::NumberedTree(const Tree& given, const SearchOptions& options, Workers workers)
    : given_(given) {
  require_mask_fits(given, options);
  if (options.mask || given.settings().balance.leaf_size > Block::kCapacity)
    copy_ =
        tree_of_visible_points(given, options, {Block::kCapacity, Balance::kDefaultAlpha}, workers);
  entries_.push_back({&storage().root(), 0, 0});
  for (std::vector<size_t> waiting{0}; !waiting.empty();) {
    const size_t number = waiting.back();
    waiting.pop_back();
    const Node& node = *entries_[number].node;
    if (node.is_leaf() || node.size == 0) continue;
    const size_t left = entries_[number].left = nodes();
    entries_.push_back({&Storage::left(node), number, 0});
    entries_.push_back({&storage().right(node), number, 0});
    waiting.insert(waiting.end(), {left + 1, left});
  }
}

}  // namespace pkd
