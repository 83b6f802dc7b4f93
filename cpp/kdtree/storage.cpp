#include "kdtree/storage.hpp"

#include <tuple>

namespace pkd {
namespace {

// At least one spare slot, so that the first insert into a leaf moves nothing. Whole groups of
// eight keep columns aligned for vectors; an even count keeps ids aligned after float32 columns.
size_t capacity_for(size_t size) { return round_up(size + 1, size < 8 ? 2 : 8); }

}  // namespace

Storage::Storage(size_t dims, bool single)
    : dims_(dims),
      single_(single),
      point_bytes_(dims * (single ? sizeof(float) : sizeof(double))),
      node_bytes_(pkd::node_bytes(dims)),
      arena_(std::make_unique<Arena>()),
      root_memory_(node_bytes_ + simd::kOverreadBytes),
      root_(new (root_memory_.data()) Node{}) {
  root_->axis = Node::kLeaf;
  box(*root_).clear(dims_);
}

void Storage::prepare(size_t threads, size_t points) const {
  constexpr double kOverhead = 1.25;  // the nodes, and the leaves' spare slots
  require_memory(kOverhead * double(points) * double(point_bytes_ + sizeof(Id)), "the tree");
  arena_->prepare(threads, points * (point_bytes_ + sizeof(Id)));
}

void Storage::make_inner(Node& node, size_t axis, double split, Allocator& allocator) const {
  node.children = static_cast<Node*>(allocator.allocate(2 * node_bytes_, Allocator::End::kHigh));
  node.split = split;
  node.axis = int32_t(axis);
  node.rebuild_delay = 0;
}

Leaf Storage::make_leaf(Node& node, size_t size, bool heavy, Allocator& allocator) const {
  node.axis = heavy ? Node::kHeavy : Node::kLeaf;
  node.unverified = 0;
  node.size = size;
  node.capacity = capacity_for(size);
  node.block = static_cast<char*>(allocator.allocate(block_bytes(node), Allocator::End::kLow));
  return leaf(node);
}

void Storage::grow_leaf(Node& node, size_t size, Allocator& allocator) const {
  Node grown{};
  // Heavy leaves have no size limit, so they grow geometrically. Others soon split anyway.
  constexpr size_t kPointsPerSpareSlot = 16;
  const size_t room = node.is_heavy() ? size + size / 2 : size + size / kPointsPerSpareSlot;
  const Leaf to = make_leaf(grown, room, node.is_heavy(), allocator);
  const Leaf from = leaf(node);
  std::copy_n(from.ids, node.size, to.ids);
  with_precision([&]<class T>(T) {
    for (size_t d = 0; d < dims_ && !node.is_heavy(); ++d) {
      std::copy_n(from.column<T>(d), node.size, to.column<T>(d));
    }
  });
  allocator.release(node.block, block_bytes(node));
  node.block = grown.block;
  node.capacity = grown.capacity;
}

void Storage::refit_leaf(Node& node) const noexcept {
  if (node.is_heavy()) return;
  const Leaf points = unverified_leaf(node);
  const BoxRef bounds = box(node);
  with_precision([&]<class T>(T) {
    for (size_t d = 0; d < dims_; ++d) {
      std::tie(bounds.lo[d], bounds.hi[d]) = extent(points.column<T>(d), node.size);
    }
  });
}

void Storage::copy_leaf(const Storage& source, const Node& from, Node& to,
                        Allocator& allocator) const {
  const Leaf in = source.leaf(from);
  const Leaf out = make_leaf(to, from.size, from.is_heavy(), allocator);
  std::copy_n(in.ids, from.size, out.ids);
  if (from.is_heavy()) return;
  source.with_precision([&]<class In>(In) {
    with_precision([&]<class Out>(Out) {
      for (size_t d = 0; d < dims_; ++d)
        std::copy_n(in.column<In>(d), from.size, out.column<Out>(d));
    });
  });
}

void Storage::copy_nth_point(size_t place, double* out) const {
  const Node* node = root_;
  while (!node->is_leaf()) {
    const size_t below = left(*node).size;
    node = place < below ? &left(*node) : &right(*node);
    place -= place < below ? 0 : below;
  }
  copy_point(*node, place, out);
}

Storage Storage::copy(bool single, Workers workers) const {
  Storage result(dims_, single);
  const size_t threads = workers.threads(size(), kSweepGrain);
  result.prepare(threads, size());
  using Pairs = std::vector<std::pair<const Node*, Node*>>;
  // Subtrees of at most `grain` points are returned instead of copied.
  const auto copy_down = [&](Pairs stack, size_t grain) {
    const Arena::Lease lease = result.arena().borrow();
    Allocator& allocator = *lease;
    Pairs rest;
    while (!stack.empty()) {
      const auto [from, to] = stack.back();
      stack.pop_back();
      if (grain && from->size <= grain) {
        rest.emplace_back(from, to);
        continue;
      }
      std::copy_n(box(*from).lo, 2 * dims_, result.box(*to).lo);
      if (from->is_leaf()) {
        result.copy_leaf(*this, *from, *to, allocator);
        continue;
      }
      result.make_inner(*to, size_t(from->axis), from->split, allocator);
      to->size = from->size;
      to->rebuild_delay = from->rebuild_delay;
      stack.emplace_back(&right(*from), &result.right(*to));
      stack.emplace_back(&left(*from), &left(*to));
    }
    return rest;
  };
  const Pairs tasks = copy_down({{root_, result.root_}}, kSweepGrain);
  parallel_for(tasks.size(), threads,
               [&](size_t task, size_t /*thread*/) { copy_down({tasks[task]}, 0); });
  return result;
}

std::vector<Storage::Part> Storage::parts(const Node& top, size_t grain) const {
  std::vector<Part> found;
  size_t offset = 0;
  walk(top, [&](const Node& node) {
    if (!node.is_leaf() && node.size > grain) return true;
    found.push_back({&node, offset});
    offset += node.size;
    return false;
  });
  return found;
}

void Storage::for_each_leaf(size_t threads,
                            FunctionRef<void(const Node&, size_t, size_t)> f) const {
  const std::vector<Part> tasks = parts(root(), kSweepGrain);
  parallel_for(tasks.size(), threads, [&](size_t task, size_t thread) {
    size_t offset = tasks[task].offset;
    walk(*tasks[task].node, [&](const Node& node) {
      if (node.is_leaf()) f(node, std::exchange(offset, offset + node.size), thread);
      return true;
    });
  });
}

}  // namespace pkd
