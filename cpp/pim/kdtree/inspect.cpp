// Statistics and invariants, read straight from the modules' memories.

#include <cstdlib>

#include "pim/kdtree/counters.hpp"
#include "pim/kdtree/tree.hpp"

namespace pkd::pim {

// Calls f(handle, depth, what its two sides really hold), children first.
template <class F>
void KdTree::for_each_master(const F& f) const {
  struct Summary {
    size_t size;
    std::vector<double> corners;
  };
  std::vector<std::pair<Handle, size_t>> nodes;
  for (std::vector<std::pair<Handle, size_t>> open{{anchor_.root, 1}}; !open.empty();) {
    const auto [handle, depth] = nodes.emplace_back(open.back());
    open.pop_back();
    expect(master(handle).data(), "a node is on its master module");
    for (size_t side = 2; !is_leaf(handle) && side-- > 0;)
      open.emplace_back(Inner::in(master(handle)).link(shape(), side).node, depth + 1);
  }
  const size_t m = dims();
  std::vector<Summary> below;
  for (size_t at = nodes.size(); at-- > 0;) {
    const auto [handle, depth] = nodes[at];
    Summary whole{0, std::vector<double>(2 * m)};
    const BoxRef box{whole.corners.data(), &whole.corners[m]};
    Side sides[2]{};
    if (is_leaf(handle)) {
      const LeafRecord& leaf = LeafRecord::in(master(handle));
      whole.size = leaf.size;
      box.clear(m);
      for (size_t i = 0; i < leaf.size; ++i) box.include(leaf.point(i, m), m);
    } else {
      for (const size_t side : {0U, 1U}) {
        const Summary& child = below[below.size() - 1 - side];
        sides[side] = {child.size, {child.corners.data(), &child.corners[m]}};
      }
      whole.size = sides[0].size + sides[1].size;
      box.enclose(sides[0].box, sides[1].box, m);
    }
    f(handle, depth, sides);
    if (!is_leaf(handle)) below.resize(below.size() - 2);
    below.push_back(std::move(whole));
  }
  expect(below[0].size == size(), "the leaves hold as many points as the host counts");
}

Stats KdTree::stats() const {
  Stats result;
  result.points_rebuilt = anchor_.points_rebuilt;
  for (size_t module = 0; module < memory_.modules(); ++module)
    result.bytes += 8 * memory_.inspect(module).words();
  for_each_master([&](Handle handle, size_t depth, const Side* sides) {
    if (is_leaf(handle)) {
      result.add_leaf(depth, LeafRecord::in(master(handle)).heavy);
    } else {
      result.add_split(sides[0].size, sides[1].size, Inner::in(master(handle)).rebuild_delay > 0,
                       shape().alpha);
    }
  });
  return result;
}

std::vector<size_t> KdTree::groups() const {
  std::vector<size_t> sizes;
  for_each_master([&](Handle handle, size_t /*depth*/, const Side* /*sides*/) {
    if (is_leaf(handle)) return;
    const size_t group = Inner::in(master(handle)).group;
    sizes.resize(std::max(sizes.size(), group + 1));
    ++sizes[group];
  });
  return sizes;
}

void KdTree::validate_leaf(Handle handle) const {
  const LeafRecord& leaf = LeafRecord::in(master(handle));
  expect(leaf.heavy ? std::ranges::is_sorted(leaf.ids(dims())) : leaf.size <= shape().leaf_size,
         "a leaf is small, or heavy with ascending ids");
  for (size_t i = 0; i < leaf.size; ++i) {
    const Word key = directory_key(leaf.ids(dims())[i]);
    const WordSpan listed = memory_.inspect(memory_.module_of(key)).find(key);
    expect(listed.data() && std::equal(leaf.point(i, dims()), leaf.point(i, dims()) + dims(),
                                       reinterpret_cast<const double*>(listed.data())),
           "the directory lists each point");
  }
}

void KdTree::validate_inner(Handle handle, const Side* sides) const {
  const Inner& node = Inner::in(master(handle));
  expect(sides[0].box.hi[node.axis] < node.split && node.split <= sides[1].box.lo[node.axis],
         "left < split <= right");
  for (const size_t side : {0U, 1U}) {
    const Link& link = node.link(shape(), side);
    expect(master(link.node)[0] == handle, "a child knows its parent");
    expect(sides[side].size == 0 || contains(link.box(dims()), sides[side].box, dims()),
           "a box holds its points");
    const int64_t error = error_of(memory_.inspect(master_of(handle)), handle, side);
    expect(link.count + uint64_t(error) == sides[side].size, "a master knows its counters' errors");
    expect(double(std::abs(error)) <=
               (counts_are_exact() ? 0 : counter_tolerance(shape()) * double(sides[side].size)),
           "a counter is within its tolerance");
    if (is_leaf(link.node)) continue;
    const Inner& child = Inner::in(master(link.node));
    expect(child.group != node.group || child.unfinished == node.unfinished,
           "a subtree's caches are all built or all delayed");
    expect(
        anchor_.unfinished.contains(link.node) == (child.unfinished && child.group != node.group),
        "the host lists the delayed subtrees");
  }
}

void KdTree::validate() const {
  const size_t modules = memory_.modules();
  size_t records = modules + size();  // the shapes and the directory
  for_each_master([&](Handle handle, size_t /*depth*/, const Side* sides) {
    is_leaf(handle) ? validate_leaf(handle) : validate_inner(handle, sides);
    const Holders holders =
        holders_of(handle, shape(), [&](Handle other) { return &Inner::in(master(other)); });
    const size_t copies = holders.everywhere ? modules : holders.modules.size();
    for (size_t i = 0; i < copies; ++i) {
      const WordSpan replica =
          memory_.inspect(holders.everywhere ? i : holders.modules[i]).find(handle);
      expect(std::ranges::equal(replica, master(handle)), "each replica equals its master");
    }
    records += copies + !memory_.inspect(master_of(handle)).find(error_key(handle)).empty();
    expect(handle != anchor_.root || holders.everywhere == anchor_.root_everywhere,
           "the host knows where the root is");
  });
  for (size_t module = 0; module < modules; ++module) records -= memory_.inspect(module).records();
  expect(records == 0, "no module holds a stray record");
}

}  // namespace pkd::pim
