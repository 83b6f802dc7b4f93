// Nodes and leaves in memory.
//
// Splits are strict (left < split <= right), so equal points always share a leaf. Every node has
// its exact size and tight box. Ties can make a tree as deep as it has dimensions, so nothing that
// walks it may recurse.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "base/arena.hpp"
#include "base/parallel.hpp"
#include "geometry/box.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// Followed in memory by its box: `dims` lows, then `dims` highs.
struct Node {
  static constexpr int32_t kLeaf = -1;
  // More identical points than a leaf holds: only their ids, ascending. The box is the point.
  static constexpr int32_t kHeavy = -2;

  union {
    double split;
    size_t capacity;  // of a leaf
  };
  union {
    Node* children;  // left, with right directly after it
    char* block;     // of a leaf: a column for each axis, then a column of ids
  };
  size_t size;
  int32_t axis;  // or kLeaf, kHeavy
  union {
    // Ties kept this split from balancing: it is not rebuilt for this many more updated points.
    uint32_t rebuild_delay;
    // This leaf lies in a file and has not been compared with its checksum yet.
    uint32_t unverified;
    // Of an inner node in a LabeledTree, which is never updated: its index in that tree's arrays.
    uint32_t number;
  };

  [[nodiscard]] bool is_leaf() const { return axis < 0; }
  [[nodiscard]] bool is_heavy() const { return axis == kHeavy; }
  // The points of a leaf that must be measured: the first of a heavy one stands for its copies.
  [[nodiscard]] size_t measured_size() const { return is_heavy() ? 1 : size; }
};

PKD_INLINE Box box_of(const Node& node, size_t dims) {
  const auto* lo = reinterpret_cast<const double*>(&node + 1);
  return {lo, lo + dims};
}

constexpr size_t node_bytes(size_t dims) { return sizeof(Node) + 2 * dims * sizeof(double); }

// A child, for loops that know the dimension as a constant. For a leaf the result points nowhere.
PKD_INLINE const Node* child_of(const Node& node, bool right, size_t dims) {
  return std::bit_cast<const Node*>(std::bit_cast<uintptr_t>(node.children) +
                                    (right ? node_bytes(dims) : 0));
}

// A leaf's points.
struct Leaf {
  char* block;
  Id* ids;
  size_t stride;

  template <class T>
  [[nodiscard]] T* column(size_t axis) const {
    return reinterpret_cast<T*>(block) + axis * stride;
  }
};

// The bytes that a loaded tree's leaves point into.
class Backing {
 public:
  virtual ~Backing() = default;
  // Throws if the leaf is damaged.
  virtual void verify(const class Storage& storage, const Node& leaf) const = 0;
};

class Storage {
 public:
  Storage(size_t dims, bool single);

  [[nodiscard]] size_t dims() const { return dims_; }
  // Whether leaves hold float32. Splits and boxes are always float64.
  [[nodiscard]] bool single() const { return single_; }
  [[nodiscard]] Node& root() const { return *root_; }
  [[nodiscard]] size_t size() const { return root_->size; }
  [[nodiscard]] size_t node_bytes() const { return node_bytes_; }
  [[nodiscard]] Arena& arena() const { return *arena_; }

  // Calls f with a float or a double, as the leaves hold.
  template <class F>
  [[gnu::always_inline]] auto with_precision(const F& f) const {
    return single_ ? f(float{}) : f(double{});
  }

  [[nodiscard]] static Node& left(const Node& node) { return *node.children; }
  [[nodiscard]] Node& right(const Node& node) const { return nth(node.children, 1); }
  [[nodiscard]] Node& nth(Node* nodes, size_t i) const {
    return *reinterpret_cast<Node*>(reinterpret_cast<char*>(nodes) + i * node_bytes_);
  }

  [[nodiscard]] BoxRef box(Node& node) const {
    auto* lo = reinterpret_cast<double*>(&node + 1);
    return {lo, lo + dims_};
  }
  [[nodiscard]] Box box(const Node& node) const { return box_of(node, dims_); }

  // The one way to a leaf's points, so that no damaged leaf of a mapped file is ever read.
  [[nodiscard]] PKD_INLINE Leaf leaf(const Node& node) const {
    if (__atomic_load_n(&node.unverified, __ATOMIC_RELAXED)) [[unlikely]] {
      backing->verify(*this, node);
      __atomic_store_n(&const_cast<Node&>(node).unverified, 0, __ATOMIC_RELAXED);
    }
    return unverified_leaf(node);
  }
  [[nodiscard]] PKD_INLINE Leaf unverified_leaf(const Node& node) const {
    const size_t columns = node.is_heavy() ? 0 : node.capacity * point_bytes_;
    return {node.block, reinterpret_cast<Id*>(node.block + columns), node.capacity};
  }
  [[nodiscard]] size_t block_bytes(const Node& leaf) const {
    return leaf.capacity * (sizeof(Id) + (leaf.is_heavy() ? 0 : point_bytes_));
  }

  // Asks for a leaf's block, or for as much of it as 3-D points fill: far more than that would
  // push out what is still needed. A heavy leaf is seldom read far.
  PKD_INLINE void prefetch_leaf(const Node& node, size_t most_bytes = 2048) const {
    if (node.axis == Node::kLeaf)
      simd::prefetch(node.block, std::min(block_bytes(node), most_bytes));
  }
  // Asks for a leaf's first ids.
  PKD_INLINE void prefetch_ids(const Node& node) const {
    simd::prefetch_span(unverified_leaf(node).ids, std::min<size_t>(64, node.size) * sizeof(Id));
  }
  // Asks for an inner node's children: in 3-D, two nodes span three lines.
  PKD_INLINE static void prefetch_children(const Node& node) {
    simd::prefetch(node.children, 3 * simd::kCacheLine);
  }

  // Writes the coordinates of one point of a leaf.
  template <class Out>
  void copy_point(const Node& node, size_t slot, Out* out) const {
    if (node.is_heavy()) {
      for (size_t d = 0; d < dims_; ++d) out[d] = Out(box(node).lo[d]);
      return;
    }
    const Leaf points = leaf(node);
    with_precision([&]<class T>(T) {
      for (size_t d = 0; d < dims_; ++d) out[d] = Out(points.column<T>(d)[slot]);
    });
  }

  // Sets the coordinates of one point of an ordinary leaf.
  void set_point(Leaf points, size_t slot, const double* point) const {
    with_precision([&]<class T>(T) {
      for (size_t d = 0; d < dims_; ++d) points.column<T>(d)[slot] = T(point[d]);
    });
  }

  // Writes the point that has this many to its left.
  void copy_nth_point(size_t place, double* out) const;

  // Writes some of a leaf's points as tagged rows.
  template <class Out>
  void copy_rows(const Node& node, size_t begin, size_t end, Out* out) const {
    for (; begin < end; begin += 64)
      out = copy_chosen(node, begin, simd::low_bits(std::min<size_t>(64, end - begin)), out);
  }

  // Writes a leaf's point `base + i` as a tagged row, for each bit i. Returns the end of the rows.
  template <class Out>
  Out* copy_chosen(const Node& node, size_t base, uint64_t chosen, Out* out) const {
    const Leaf points = leaf(node);
    const auto copy = [&](const auto* first, size_t next_axis, size_t next_point) PKD_LAMBDA {
      with_dims(dims_, [&](auto dims) PKD_LAMBDA {
        for_each_bit(chosen, [&](size_t i) PKD_LAMBDA {
          for (size_t d = 0; d < dims; ++d) out[d] = Out(first[d * next_axis + i * next_point]);
          simd::store(out + dims, points.ids[base + i]);
          out += Rows<Out>::tagged_stride(dims);
        });
      });
    };
    with_precision([&]<class T>(T) PKD_LAMBDA {
      node.is_heavy() ? copy(box(node).lo, 1, 0)
                      : copy(points.column<T>(0) + base, points.stride, 1);
    });
    return out;
  }

  // Bit i says whether a leaf's point `base + i` lies in a Box or a WrappedBox.
  template <class Query>
  [[nodiscard]] uint64_t in_box(const Node& node, size_t base, Query query) const {
    const size_t count = std::min<size_t>(64, node.size - base);
    if (node.is_heavy()) return contains(query, box(node), dims_) ? simd::low_bits(count) : 0;
    const Leaf points = leaf(node);
    return with_precision([&]<class T>(T) {
      return inside(query, points.column<T>(0) + base, points.stride, count, box(node), dims_);
    });
  }

  // Call before `threads` threads add about this many points. Throws if those cannot fit.
  void prepare(size_t threads, size_t points) const;
  // The children are left for the caller to fill.
  void make_inner(Node& node, size_t axis, double split, Allocator& allocator) const;
  // So are the points and the box.
  Leaf make_leaf(Node& node, size_t size, bool heavy, Allocator& allocator) const;
  // Moves a leaf to a block with room for `size` points.
  void grow_leaf(Node& node, size_t size, Allocator& allocator) const;

  // Sets an inner node's size and box from its children.
  void refit(Node& node) const noexcept {
    node.size = left(node).size + right(node).size;
    box(node).enclose(box(left(node)), box(right(node)), dims_);
  }
  // Sets a leaf's box from its points.
  void refit_leaf(Node& node) const noexcept;

  // A compact copy that owns all its memory; it may widen float32 to float64.
  [[nodiscard]] Storage copy(bool single, Workers workers) const;

  // Visits a subtree in preorder. Children are visited if enter(node) returns true.
  template <class Enter>
  void walk(const Node& top, const Enter& enter, std::vector<const Node*>& stack) const {
    stack.assign(1, &top);
    while (!stack.empty()) {
      const Node& node = *stack.back();
      stack.pop_back();
      if (!enter(node) || node.is_leaf()) continue;
      stack.push_back(&right(node));
      stack.push_back(&left(node));
    }
  }
  template <class Enter>
  void walk(const Node& top, const Enter& enter) const {
    std::vector<const Node*> stack;
    walk(top, enter, stack);
  }

  // A subtree cut into parallel tasks.
  struct Part {
    const Node* node;
    size_t offset;  // how many points lie to its left
  };
  [[nodiscard]] std::vector<Part> parts(const Node& top, size_t grain) const;
  // Of an inner node, the left one first.
  [[nodiscard]] std::array<Part, 2> children(Part part) const {
    const Node& first = left(*part.node);
    return {Part{&first, part.offset}, Part{&right(*part.node), part.offset + first.size}};
  }

  // Calls f(leaf, points to its left, thread) in parallel.
  void for_each_leaf(size_t threads, FunctionRef<void(const Node&, size_t, size_t)> f) const;

  std::unique_ptr<const Backing> backing;  // null unless leaves lie in a file

 private:
  void copy_leaf(const Storage& source, const Node& from, Node& to, Allocator& allocator) const;

  size_t dims_;
  bool single_;
  size_t point_bytes_;
  size_t node_bytes_;
  std::unique_ptr<Arena> arena_;
  Buffer<char> root_memory_;
  Node* root_;
};

// How many leaves ahead to prefetch a leaf's points.
inline constexpr size_t kLookAhead = 6;
// More of a leaf's points than this touch most of a column's lines.
inline constexpr size_t kFewPoints = 3;
// Points enough for one task of a pass over the leaves.
inline constexpr size_t kSweepGrain = 16384;
// The same in leaves of the default size.
inline constexpr size_t kSweepLeaves = kSweepGrain / 64;

// For a loop that reads one leaf again and again. Only a huge leafsize makes that take long.
PKD_INLINE void check_if_long(const Node& leaf) {
  constexpr size_t kLongLeaf = 4096;  // points; fewer cost little more than the clock
  if (leaf.measured_size() > kLongLeaf) [[unlikely]]
    Interrupt::check();
}

}  // namespace pkd
