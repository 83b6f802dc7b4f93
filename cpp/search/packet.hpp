// Packets: neighbouring queries, one in each vector lane, that walk the tree together.
#pragma once

#include "geometry/metric.hpp"
#include "kdtree/storage.hpp"

namespace pkd {

// A double for each query of a packet.
struct Lanes {
  static constexpr size_t kCount = simd::kFloatLanes;

  [[nodiscard]] PKD_INLINE simd::Doubles half(size_t which) const {
    return simd::load(values + which * simd::kLanes);
  }
  PKD_INLINE void set_half(size_t which, simd::Doubles v) {
    simd::store(values + which * simd::kLanes, v);
  }

  alignas(64) double values[kCount];
};

// Joins test(half) for both halves of a packet into one bit a lane.
template <class Test>
PKD_INLINE unsigned both_halves(const Test& test) {
  return test(0) | test(1) << simd::kLanes;
}

struct Packet {
  // In more dimensions even neighbouring queries share few of their leaves.
  static constexpr size_t kMostDims = 8;

  // The lanes in use. The others repeat the last query.
  [[nodiscard]] unsigned used() const { return unsigned(simd::low_bits(size)); }

  Lanes axes[kMostDims];
  const double* queries[Lanes::kCount];
  Id tags[Lanes::kCount];
  size_t size;
};

// Queries that are cut into packets together. Ranking them costs the square of this.
inline constexpr size_t kPacketGroup = 64;

// Cuts queries that are already in the tree's order into packets that are compact in space.
void for_each_packet(Rows<double> queries, FunctionRef<void(Packet&)> f);

// The one walk of a packet. A visitor steers it:
//
//   reached(node)         the lanes whose bounds reach the node's box
//   leaf(node, lanes)     takes a leaf for some of those lanes
//   settle(node, lanes)   (optional) deals with a whole subtree for some lanes, and returns the
//   rest kShrinking            whether the bounds fall as leaves are taken
//
// Nodes are tested in rounds, without a branch, so that their cache misses overlap, and a leaf
// waits a round for its points to arrive. Under shrinking bounds a round takes only the few latest
// nodes, and the side that most lanes lie on goes first. Otherwise it takes a whole level, so the
// order of one lane's leaves does not depend on the other lanes.
class PacketWalk {
 public:
  explicit PacketWalk(const Storage& storage)
      : storage_(storage), cold_(storage.size() * storage.dims() > kInCache) {}

  void clear() { open_.size = 0; }
  void push(const Node& node, unsigned lanes) { open_.push({&node, lanes}); }

  // Calls home(leaf) for each leaf that a query falls in, and then radius(): how far any query
  // still needs to look. Pushes the subtrees beside the way down that are within that.
  template <class Dims, class Home, class Radius>
  PKD_INLINE void descend(const Packet& packet, Dims dims, const Home& home, const Radius& radius) {
    double lo[Packet::kMostDims];
    double hi[Packet::kMostDims];
    for (size_t d = 0; d < dims; ++d) {
      lo[d] = simd::lowest(simd::min(packet.axes[d].half(0), packet.axes[d].half(1)));
      hi[d] = simd::highest(simd::max(packet.axes[d].half(0), packet.axes[d].half(1)));
    }
    const size_t node_bytes = sizeof(Node) + 16 * dims;
    Waiting forks[Lanes::kCount];
    forks[0] = {&storage_.root(), packet.used()};
    size_t count = 1;
    beside_.size = 0;
    for (size_t at = 0; at < count; ++at) {
      auto [node, lanes] = forks[at];
      while (!node->is_leaf()) {
        const Node* left = node->children;
        const auto* right =
            reinterpret_cast<const Node*>(reinterpret_cast<const char*>(left) + node_bytes);
        const double below = node->split - hi[node->axis];
        const double above = lo[node->axis] - node->split;
        // Branches, since most of the way is that of the packet before.
        const unsigned going_right = below > 0    ? 0
                                     : above >= 0 ? lanes
                                                  : lanes & right_of(*node, packet);
        if (going_right == lanes) {
          beside_.push({left, above});
          node = right;
          simd::keep_branch();
          continue;
        }
        if (going_right) {
          forks[count++] = {right, going_right};
          lanes &= ~going_right;
        } else {
          beside_.push({right, below});
        }
        node = left;
      }
      forks[at].node = node;
      if (cold_) prefetch_unless_recent(*node);
    }
    for (size_t at = 0; at < count; ++at) home(*forks[at].node);
    const double reach = radius();
    Waiting* const first = open_.room(beside_.size);
    Waiting* next = first;
    for (const Beside& side : std::span(beside_.items.data(), beside_.size)) {
      *next = {side.node, packet.used()};
      next += side.gap <= reach;
    }
    open_.size += size_t(next - first);
  }

  // Searches the subtrees that have been pushed.
  template <class Dims, class Visitor>
  PKD_INLINE void run(const Packet& packet, Dims dims, Visitor& visitor) {
    const size_t node_bytes = sizeof(Node) + 16 * dims;
    for (leaves_.size = 0; open_.size + leaves_.size > 0;) {
      const size_t count = Visitor::kShrinking ? std::min(open_.size, kRound) : open_.size;
      open_.size -= count;
      Waiting* child = open_.room(2 * count);
      Waiting* const tested = tested_.room(count);
      for (size_t i = 0; i < count; ++i) {
        const Node& node = *child[i].node;
        unsigned lanes = child[i].lanes & visitor.reached(node);
        if constexpr (requires { visitor.settle(node, lanes); })
          lanes = visitor.settle(node, lanes);
        tested[i] = {&node, lanes};
      }
      const Waiting* const first_child = child;
      Waiting* const first_leaf = found_.room(count);
      Waiting* leaf = first_leaf;
      for (const auto [node, lanes] : std::span(tested, count)) {
        const bool left_last =
            Visitor::kShrinking &&
            2 * std::popcount(lanes & right_of(*node, packet)) < std::popcount(lanes);
        const auto left = reinterpret_cast<uintptr_t>(node->children);
        const size_t swap = left_last ? node_bytes : 0;
        child[0] = {std::bit_cast<const Node*>(left + swap), lanes};
        child[1] = {std::bit_cast<const Node*>(left + node_bytes - swap), lanes};
        child += 2 * ((lanes != 0) & !node->is_leaf());
        *leaf = {node, lanes};
        leaf += (lanes != 0) & node->is_leaf();
      }
      open_.size += size_t(child - first_child);
      found_.size = size_t(leaf - first_leaf);
      if (cold_) {
        for (const Waiting* at = first_child; at != child; ++at)
          simd::prefetch_span(at->node, node_bytes);
        for (const Waiting* at = first_leaf; at != leaf; ++at) prefetch_unless_recent(*at->node);
      }
      for (; leaves_.size > 0; --leaves_.size) {
        if (++visits_ % kLeavesPerCheck == 0) Interrupt::check();
        const auto [node, before] = leaves_.items[leaves_.size - 1];
        const unsigned lanes = before & (Visitor::kShrinking ? visitor.reached(*node) : ~0U);
        if (lanes) visitor.leaf(*node, lanes);
      }
      std::swap(leaves_, found_);
    }
  }

 private:
  static constexpr size_t kRecent = 256;          // leaves, which the second-level cache holds
  static constexpr size_t kRound = 8;             // about as many misses as a core keeps in flight
  static constexpr size_t kInCache = 200'000;     // coordinates, with their ids about 2 MB
  static constexpr size_t kLeavesPerCheck = 256;  // between looks at the clock

  struct Waiting {
    const Node* node;
    unsigned lanes;
  };
  struct Beside {
    const Node* node;
    double gap;  // from the packet's box to the split that parts them
  };
  // Unlike a vector, it can be written past its end, so that a loop need not branch.
  template <class T>
  struct List {
    PKD_INLINE void push(T item) {
      *room(1) = item;
      ++size;
    }

    // The end, with room for this many more.
    PKD_INLINE T* room(size_t more) {
      if (size + more > items.size()) [[unlikely]]
        items.resize(2 * (size + more));
      return items.data() + size;
    }

    std::vector<T> items;
    size_t size = 0;
  };

  // Most leaves were read by one of the last few packets, and asking again is not free.
  PKD_INLINE void prefetch_unless_recent(const Node& leaf) {
    const Node*& seen = recent_[reinterpret_cast<uintptr_t>(&leaf) / sizeof(Node) % kRecent];
    if (std::exchange(seen, &leaf) != &leaf) storage_.prefetch_leaf(leaf);
  }

  // Any answer, for a leaf.
  PKD_INLINE static unsigned right_of(const Node& node, const Packet& packet) {
    return both_halves([&](size_t half) PKD_LAMBDA {
      return simd::at_most(simd::splat(node.split), packet.axes[std::max(node.axis, 0)].half(half));
    });
  }

  const Storage& storage_;
  bool cold_;
  List<Waiting> open_;
  List<Waiting> tested_;
  List<Waiting> found_;   // the leaves of this round
  List<Waiting> leaves_;  // and of the one before
  List<Beside> beside_;
  const Node* recent_[kRecent]{};
  size_t visits_ = 0;
};

}  // namespace pkd
