#include "kdtree/inspect.hpp"

#include <functional>

namespace pkd {
namespace {

void validate_balance(const Storage& storage, const Node& node, Balance balance) {
  if (node.is_leaf()) {
    expect(node.is_heavy() == (node.size > balance.leaf_size),
           "exactly the leaves over leafsize are heavy");
  } else {
    expect(!balance.is_broken(Storage::left(node).size, storage.right(node).size,
                              node.rebuild_delay, 0),
           "a node is weight-balanced, unless ties prevent it");
  }
}

}  // namespace

Stats stats(const Tree& tree) {
  const Storage& storage = tree.storage();
  Stats result;
  result.bytes = tree.bytes();
  result.points_rebuilt = tree.points_rebuilt();
  std::vector<size_t> depths{1};
  storage.walk(storage.root(), [&](const Node& node) {
    const size_t depth = depths.back();
    depths.pop_back();
    if (node.is_leaf()) {
      result.add_leaf(depth, node.is_heavy());
      if (storage.backing) result.bytes += storage.block_bytes(node);
      return false;
    }
    depths.insert(depths.end(), 2, depth + 1);
    result.add_split(Storage::left(node).size, storage.right(node).size, node.rebuild_delay > 0,
                     tree.settings().balance.alpha);
    return true;
  });
  return result;
}

void validate_leaf(const Storage& storage, const Node& node, Id issued) {
  const Leaf leaf = storage.unverified_leaf(node);
  const Box bounds = storage.box(node);
  const std::span<const Id> ids(leaf.ids, node.size);
  expect(node.size <= node.capacity, "a leaf is within its capacity");
  expect(std::ranges::all_of(ids, [&](Id id) { return id >= 0 && id < issued; }),
         "ids were issued");
  if (node.is_heavy()) {
    expect(std::ranges::adjacent_find(ids, std::greater_equal{}) == ids.end(),
           "a heavy leaf's ids ascend");
    expect(std::equal(bounds.lo, bounds.hi, bounds.hi), "a heavy leaf's box is a point");
    return;
  }
  storage.with_precision([&]<class T>(T) {
    for (size_t d = 0; d < storage.dims(); ++d) {
      const T* column = leaf.column<T>(d);
      expect(std::all_of(column, column + node.size, [](T x) { return std::isfinite(x); }),
             "coordinates are finite");
      expect(extent(column, node.size) == std::pair(bounds.lo[d], bounds.hi[d]),
             "a leaf's box is tight");
    }
  });
}

void validate_inner(const Storage& storage, const Node& node) {
  const Box left = storage.box(std::as_const(Storage::left(node)));
  const Box right = storage.box(std::as_const(storage.right(node)));
  const Box bounds = storage.box(node);
  expect(size_t(node.axis) < storage.dims(), "a split's axis exists");
  expect(left.hi[node.axis] < node.split && node.split <= right.lo[node.axis],
         "left < split <= right");
  expect(node.size == Storage::left(node).size + storage.right(node).size,
         "a node's size is its children's");
  for (size_t d = 0; d < storage.dims(); ++d) {
    expect(bounds.lo[d] == std::min(left.lo[d], right.lo[d]) &&
               bounds.hi[d] == std::max(left.hi[d], right.hi[d]),
           "a node's box is tight");
  }
}

void validate(const Tree& tree) {
  const Storage& storage = tree.storage();
  const auto lock = wait_for_lock(tree.directory_mutex_);
  std::vector<double> point(tree.dims());
  storage.walk(storage.root(), [&](const Node& node) {
    constexpr size_t kWorthChecking = 256;  // points; the clock costs as much as a small node
    if (node.size > kWorthChecking) Interrupt::check();
    validate_balance(storage, node, tree.settings().balance);
    if (!node.is_leaf()) {
      validate_inner(storage, node);
      return true;
    }
    const Id* ids = storage.leaf(node).ids;
    validate_leaf(storage, node, tree.issued());
    for (size_t i = 0; tree.directory_ && i < node.size; ++i) {
      const double* listed = tree.directory_->find(ids[i]);
      storage.copy_point(node, i, point.data());
      expect(listed && std::equal(point.begin(), point.end(), listed),
             "the directory lists each point");
    }
    return false;
  });
  expect(collect_ids(storage, Workers{}).size() == tree.size(), "ids are distinct");
}

Outline outline(const Tree& tree, bool with_points) {
  const Storage& storage = tree.storage();
  const size_t nodes = 2 * stats(tree).leaves - 1;
  Outline result{
      Buffer<int64_t>(nodes),  Buffer<double>(nodes),
      Buffer<int64_t>(nodes),  Buffer<int64_t>(nodes),
      Buffer<Id>(tree.size()), Buffer<double>(with_points ? tree.size() * tree.dims() : 0)};
  std::vector<size_t> open;  // inner nodes whose right child is still to come
  size_t at = 0;
  Id* ids = result.ids.data();
  double* point = result.points.data();
  storage.walk(storage.root(), [&](const Node& node) {
    result.axes[at] = std::max(node.axis, Node::kLeaf);
    result.splits[at] = node.is_leaf() ? 0 : node.split;
    result.sizes[at] = int64_t(node.size);
    result.rights[at] = -1;
    if (node.is_leaf()) {
      ids = std::copy_n(storage.leaf(node).ids, node.size, ids);
      for (size_t i = 0; with_points && i < node.size; ++i, point += tree.dims())
        storage.copy_point(node, i, point);
      if (!open.empty()) {
        result.rights[open.back()] = int64_t(at + 1);
        open.pop_back();
      }
    } else {
      open.push_back(at);
    }
    ++at;
    return true;
  });
  return result;
}

}  // namespace pkd
