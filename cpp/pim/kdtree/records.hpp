// The records of a PIM-kd-tree (Zhao, Kang, Gu, Blelloch, Dhulipala, McGuffey and Gibbons), as the
// host and the modules both read them.
//
// A node's counter and box are kept in its parent, so that a search prunes and an update checks
// balance without another trip. Boxes grow with inserts and shrink only in rebuilds.
#pragma once

#include <algorithm>

#include "base/id_set.hpp"
#include "geometry/box.hpp"
#include "geometry/rows.hpp"
#include "kdtree/balance.hpp"
#include "pim/machine/transport.hpp"

namespace pkd::pim {

// Names a node: a serial number, the module of its master copy, and whether it is a leaf. The top
// bits are free for the flags of a message.
using Handle = Word;
inline constexpr Handle kNoNode = 0;
inline constexpr Word kHandleBits = (Word{1} << 56) - 1;

constexpr Handle make_handle(uint64_t serial, size_t module, bool leaf) {
  return serial << 17 | module << 1 | Word{leaf};
}
constexpr bool is_leaf(Handle handle) { return handle & 1; }
constexpr size_t master_of(Handle handle) { return handle >> 1 & 0xffff; }

inline Rows<double> tagged_rows(WordSpan words, size_t dims) {
  return Rows<double>::tagged(reinterpret_cast<const double*>(words.data()),
                              words.size() / (dims + 1), dims);
}

// Each id has a record of its coordinates, on the module that this key hashes to.
constexpr Word directory_key(Id id) { return Word(id) | Word{1} << 63; }
constexpr bool is_directory_key(Word key) { return key >> 63; }

// The master of a node alone keeps, for each link, the true count minus the approximate one. There
// is no record while both are 0.
constexpr Word error_key(Handle handle) { return handle | Word{1} << 62; }

inline int64_t error_of(const Store& store, Handle handle, size_t side) {
  const WordSpan errors = store.find(error_key(handle));
  return errors.data() ? int64_t(errors[side]) : 0;
}

// What every module knows about the tree; the first record that it is sent.
struct Shape {
  static constexpr Word kKey = 1;

  size_t dims;
  size_t leaf_size;
  double alpha;
  size_t cached_groups;
  size_t prioritized;  // 1 if each link holds the least id below it
  size_t periodic;     // if not 0, this many lengths follow

  static const Shape& of(const Store& store) {
    return *reinterpret_cast<const Shape*>(store.find(kKey).data());
  }
  [[nodiscard]] std::span<const double> period() const {
    return {reinterpret_cast<const double*>(this + 1), periodic};
  }
  [[nodiscard]] Balance balance() const { return {leaf_size, alpha}; }
  [[nodiscard]] size_t link_words() const { return 2 + 2 * dims + prioritized; }
};

// Followed by the child's box.
struct Link {
  Handle node;
  uint64_t count;  // approximate, once updates have passed: see counters.hpp

  [[nodiscard]] Box box(size_t dims) const { return const_cast<Link*>(this)->box(dims); }
  BoxRef box(size_t dims) {
    auto* lo = reinterpret_cast<double*>(this + 1);
    return {lo, lo + dims};
  }
  [[nodiscard]] Id least(size_t dims) const {
    return reinterpret_cast<const Id*>(this + 1)[2 * dims];
  }
  void set_least(size_t dims, Id id) { reinterpret_cast<Id*>(this + 1)[2 * dims] = id; }
};

// Followed by two links.
struct Inner {
  Handle parent;
  double split;
  uint32_t axis;
  uint16_t group;
  uint16_t unfinished;  // its group's caches are not built yet (delayed construction)
  uint64_t rebuild_delay;

  static size_t words(const Shape& shape) { return sizeof(Inner) / 8 + 2 * shape.link_words(); }
  static const Inner& in(WordSpan record) { return *reinterpret_cast<const Inner*>(record.data()); }

  Link& link(const Shape& shape, size_t side) {
    return *reinterpret_cast<Link*>(reinterpret_cast<Word*>(this + 1) + side * shape.link_words());
  }
  [[nodiscard]] const Link& link(const Shape& shape, size_t side) const {
    return const_cast<Inner*>(this)->link(shape, side);
  }
  [[nodiscard]] size_t count(const Shape& shape) const {
    return link(shape, 0).count + link(shape, 1).count;
  }
  [[nodiscard]] size_t side_of(const double* point) const { return point[axis] >= split; }

  [[nodiscard]] bool everywhere(const Shape& shape) const {
    return group == 0 && shape.cached_groups > 0;
  }
  // Whether it belongs to an intra-group subtree that has, or will have, caches.
  [[nodiscard]] bool cacheable(const Shape& shape) const {
    return group > 0 && group < shape.cached_groups;
  }
};

// Followed by the points as rows, then their ids. A heavy leaf has a single row and ascending ids,
// so the start of its record serves most purposes.
struct LeafRecord {
  Handle parent;
  uint64_t size : 63;
  uint64_t heavy : 1;

  static const LeafRecord& in(WordSpan record) {
    return *reinterpret_cast<const LeafRecord*>(record.data());
  }

  [[nodiscard]] const double* point(size_t i, size_t dims) const {
    return reinterpret_cast<const double*>(this + 1) + (heavy ? 0 : i * dims);
  }
  [[nodiscard]] std::span<const double> rows(size_t dims) const {
    return {point(0, dims), (heavy ? 1 : size) * dims};
  }
  [[nodiscard]] std::span<const Id> ids(size_t dims) const {
    return {reinterpret_cast<const Id*>(this + 1) + rows(dims).size(), size};
  }
  // The length of the record, if a heavy leaf's is cut after this many ids.
  [[nodiscard]] size_t words(size_t dims, size_t most_ids = SIZE_MAX) const {
    return 2 + rows(dims).size() + (heavy ? std::min<size_t>(size, most_ids) : size);
  }

  static Message make(Handle parent, bool heavy, std::span<const Id> ids,
                      std::span<const double> rows) {
    Message record;
    record.reserve(2 + ids.size() + rows.size());
    record.put(parent, ids.size() | Word{heavy} << 63);
    record.put_all(rows.data(), rows.size());
    record.put_all(ids.data(), ids.size());
    return record;
  }
};

// The log-star decomposition of a subtree with this many points: Group 0 holds those of at least P
// nodes, and Group j those of at least log^(j) P. A chunk of C nodes counts as one, and makes the
// base of the logarithms C + 1 (section 5).
inline uint16_t group_of(size_t count, const Shape& shape, const Config& config) {
  constexpr double kLeafFill = 0.75;  // halving leaves them between half full and full
  const double leaves = double(count) / std::max(1.0, kLeafFill * double(shape.leaf_size));
  const double nodes = std::max(3.0, 2 * leaves - 1) / double(config.chunk);
  uint16_t group = 0;
  for (auto least = double(config.modules); nodes < least && least > 1; ++group)
    least = std::log2(least) / std::log2(double(config.chunk) + 1);
  return group;
}

// The words of a subtree's records for each of its points, if its leaves are half full.
inline double words_per_point(const Shape& shape) {
  return double(shape.dims + 1) +
         double(2 + Inner::words(shape)) / std::max(1.0, double(shape.leaf_size) / 2);
}

// The most nodes of a Group 1 subtree: it is demoted late, and its counters are approximate.
inline size_t most_in_group_1(const Config& config) {
  return 2 * config.modules * std::min<size_t>(config.chunk, UINT32_MAX);
}

// The words that a build or an update may hold on the host. It must see a Group 1 subtree whole to
// know where its copies lie, so this has a floor: one such subtree with its leaves, before and
// after it is rebuilt, and as much again above it.
inline size_t room_for_updates(const Shape& shape, const Config& config) {
  constexpr double kLeastNodes = 64;
  const double nodes = std::max(kLeastNodes, double(most_in_group_1(config)));
  const double points = nodes / 2 * std::max(2.0, double(shape.leaf_size));
  return size_t(std::clamp(4 * points * words_per_point(shape),
                           std::min(double(config.host_words), 0x1p62), 0x1p62));
}

template <class T>
void sort_unique(std::vector<T>& values) {
  std::ranges::sort(values);
  values.erase(std::unique(values.begin(), values.end()), values.end());
}

// Which modules hold a copy of a node.
struct Holders {
  bool everywhere = false;
  std::vector<size_t> modules;  // ascending
};

// A node of a cached group is copied to the masters of its ancestors in that group (their top-down
// caches) and of its descendants there (their bottom-up caches). find(handle) gives an inner node,
// or null for one that is not at hand, and so not in the same intra-group subtree.
template <class Find>
Holders holders_of(Handle handle, const Shape& shape, const Find& find) {
  const Inner* node = is_leaf(handle) ? nullptr : find(handle);
  if (node && node->everywhere(shape)) return {true, {}};
  Holders holders{false, {master_of(handle)}};
  if (!node || !node->cacheable(shape) || node->unfinished) return holders;
  const auto relative = [&](Handle other) {
    const Inner* found = other == kNoNode || is_leaf(other) ? nullptr : find(other);
    if (!found || found->group != node->group) return static_cast<const Inner*>(nullptr);
    holders.modules.push_back(master_of(other));
    return found;
  };
  for (const Inner* above = node; above;) above = relative(above->parent);
  for (std::vector<const Inner*> open{node}; !open.empty();) {
    const Inner* next = open.back();
    open.pop_back();
    for (const size_t side : {0U, 1U}) {
      if (const Inner* below = relative(next->link(shape, side).node)) open.push_back(below);
    }
  }
  sort_unique(holders.modules);
  return holders;
}

}  // namespace pkd::pim
