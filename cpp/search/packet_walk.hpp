// The walk of a packet through the tree. A visitor steers it with these members:
//
//   kShrinking           Whether the lanes' bounds fall as leaves are taken.
//   reached(node)        Returns the lanes whose bounds reach the node's box.
//   leaf(node, lanes)    Takes a leaf's points for some of those lanes.
//   take_whole(node, lanes)
//                        Optional. Takes a whole subtree for some lanes, and returns the others.
//
// The walk goes in rounds. A round tests several nodes without a branch, so that their cache misses
// overlap, and a leaf waits one round for its points to arrive from memory. Under shrinking bounds
// a round takes only the latest few nodes, and the side that most lanes lie on goes first.
// Otherwise it takes a whole level, so that the order of one lane's leaves does not depend on the
// other lanes.
#pragma once

#include "search/leaf_prefetcher.hpp"
#include "search/packet.hpp"

namespace pkd {

class PacketWalk {
 public:
  explicit PacketWalk(const Storage& storage) : storage_(storage), prefetcher_(storage) {}

  // Adds a subtree for run() to search.
  void push(const Node& node, unsigned lanes) { open_.push({&node, lanes}); }

  // Takes each query down to the leaf that it falls in, and calls home(leaf, lanes) for each such
  // leaf. Then radius() must say how far any query still needs to look. The subtrees beside the way
  // down that lie within that distance are pushed.
  template <class Dims, class Home, class Radius>
  PKD_INLINE void descend(const Packet& packet, Dims dims, const Home& home, const Radius& radius) {
    Visit forks[Lanes::kCount];
    const size_t count = find_home_leaves(packet, dims, forks);
    for (size_t at = 0; at < count; ++at) home(*forks[at].node, forks[at].lanes);
    const double reach = radius();
    open_.reserve(siblings_.size);
    for (const Sibling& sibling : siblings_.all())
      open_.push_if(sibling.gap <= reach, {sibling.node, packet.used()});
  }

  // Searches the subtrees that have been pushed.
  template <class Dims, class Visitor>
  PKD_INLINE void run(const Packet& packet, Dims dims, Visitor& visitor) {
    while (open_.size + ready_leaves_.size > 0) {
      test_open_nodes(visitor);
      open_reached_nodes<Visitor::kShrinking>(packet, dims);
      visit_ready_leaves(visitor);
      std::swap(ready_leaves_, new_leaves_);
    }
  }

 private:
  static constexpr size_t kRound = 8;  // about as many misses as a core keeps in flight

  struct Visit {
    const Node* node;
    unsigned lanes;
  };
  struct Sibling {
    const Node* node;
    double gap;  // from the packet's box to the split that parts them
  };

  // A stack to which a loop can add conditionally without a branch.
  template <class T>
  struct Stack {
    PKD_INLINE void reserve(size_t more) {
      if (size + more > items.size()) [[unlikely]]
        items.resize(2 * (size + more));
    }
    // The item is always written, so there must be room for it.
    PKD_INLINE void push_if(bool wanted, T item) {
      items[size] = item;
      size += wanted;
    }
    PKD_INLINE void push(T item) {
      reserve(1);
      push_if(true, item);
    }
    [[nodiscard]] std::span<const T> all() const { return {items.data(), size}; }

    std::vector<T> items;
    size_t size = 0;
  };

  // Returns the number of leaves, which it leaves in `forks` with the lanes that fall in each.
  template <class Dims>
  PKD_INLINE size_t find_home_leaves(const Packet& packet, Dims dims, Visit* forks) {
    double lo[Packet::kMostDims];
    double hi[Packet::kMostDims];
    for (size_t d = 0; d < dims; ++d) {
      lo[d] = simd::lowest(simd::min(packet.axes[d].half(0), packet.axes[d].half(1)));
      hi[d] = simd::highest(simd::max(packet.axes[d].half(0), packet.axes[d].half(1)));
    }
    forks[0] = {&storage_.root(), packet.used()};
    size_t count = 1;
    siblings_.size = 0;
    for (size_t at = 0; at < count; ++at) {
      auto [node, lanes] = forks[at];
      while (!node->is_leaf()) {
        const double below = node->split - hi[node->axis];
        const double above = lo[node->axis] - node->split;
        // These are branches on purpose: most of the way is that of the packet before.
        const unsigned going_right = below > 0    ? 0
                                     : above >= 0 ? lanes
                                                  : lanes & right_of(*node, packet);
        if (going_right == lanes) {
          siblings_.push({child_of(*node, false, dims), above});
          node = child_of(*node, true, dims);
          simd::keep_branch();
          continue;
        }
        if (going_right) {
          forks[count++] = {child_of(*node, true, dims), going_right};
          lanes &= ~going_right;
        } else {
          siblings_.push({child_of(*node, true, dims), below});
        }
        node = child_of(*node, false, dims);
      }
      forks[at] = {node, lanes};
      prefetcher_(*node);
    }
    return count;
  }

  // Moves this round's nodes from open_ to tested_, each with the lanes that still need it.
  template <class Visitor>
  PKD_INLINE void test_open_nodes(Visitor& visitor) {
    const size_t count = Visitor::kShrinking ? std::min(open_.size, kRound) : open_.size;
    open_.size -= count;
    tested_.size = 0;
    tested_.reserve(count);
    const Visit* const from = open_.items.data() + open_.size;
    Visit* const to = tested_.items.data();
    for (size_t i = 0; i < count; ++i) {
      const Node& node = *from[i].node;
      unsigned lanes = from[i].lanes & visitor.reached(node);
      if constexpr (requires { visitor.take_whole(node, lanes); })
        lanes = visitor.take_whole(node, lanes);
      to[i] = {&node, lanes};
    }
    tested_.size = count;
  }

  // Of the tested nodes that some lane needs, leaves go to new_leaves_, and the children of the
  // others to open_. Both outcomes are written for every node, and only the right one is kept.
  template <bool NearSideFirst, class Dims>
  PKD_INLINE void open_reached_nodes(const Packet& packet, Dims dims) {
    open_.reserve(2 * tested_.size);
    new_leaves_.reserve(tested_.size);
    Visit* const children = open_.items.data() + open_.size;
    Visit* const leaves = new_leaves_.items.data();
    size_t child_count = 0;
    size_t leaf_count = 0;
    for (const auto [node, lanes] : tested_.all()) {
      // open_ is a stack, so the child that is pushed last is searched first.
      const bool mostly_left = NearSideFirst && 2 * std::popcount(lanes & right_of(*node, packet)) <
                                                    std::popcount(lanes);
      children[child_count] = {child_of(*node, mostly_left, dims), lanes};
      children[child_count + 1] = {child_of(*node, !mostly_left, dims), lanes};
      child_count += 2 * ((lanes != 0) & !node->is_leaf());
      leaves[leaf_count] = {node, lanes};
      leaf_count += (lanes != 0) & node->is_leaf();
    }
    open_.size += child_count;
    new_leaves_.size = leaf_count;
    if (!prefetcher_.out_of_cache()) return;
    for (size_t i = 0; i < child_count; ++i)
      simd::prefetch_span(children[i].node, node_bytes(dims));
    for (size_t i = 0; i < leaf_count; ++i) prefetcher_(*leaves[i].node);
  }

  // Shrinking bounds may have fallen since a leaf was tested, so it is tested again.
  template <class Visitor>
  PKD_INLINE void visit_ready_leaves(Visitor& visitor) {
    for (; ready_leaves_.size > 0; --ready_leaves_.size) {
      visits_.step();
      const auto [node, before] = ready_leaves_.items[ready_leaves_.size - 1];
      const unsigned lanes = before & (Visitor::kShrinking ? visitor.reached(*node) : ~0U);
      if (lanes) visitor.leaf(*node, lanes);
    }
  }

  // The lanes whose queries lie to the right of a node's split. Branch-free callers also ask this
  // of a leaf, which has no split; the result is then meaningless, and they discard it.
  PKD_INLINE static unsigned right_of(const Node& node, const Packet& packet) {
    return both_halves([&](size_t half) PKD_LAMBDA {
      return simd::at_most(simd::splat(node.split), packet.axes[std::max(node.axis, 0)].half(half));
    });
  }

  const Storage& storage_;
  LeafPrefetcher prefetcher_;
  Stack<Visit> open_;          // nodes that are still to be tested
  Stack<Visit> tested_;        // the nodes of this round
  Stack<Visit> new_leaves_;    // leaves found in this round, whose points are on their way
  Stack<Visit> ready_leaves_;  // leaves found in the round before
  Stack<Sibling> siblings_;    // the subtrees beside the way down to the home leaves
  CheckEvery<256> visits_;
};

}  // namespace pkd
