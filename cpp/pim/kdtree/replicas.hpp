// The nodes that one update works on, fetched to the host and dropped when it ends. Publishing
// sends each holder of a copy just what has changed for it, which keeps the replicas coherent.
#pragma once

#include <map>
#include <unordered_map>

#include "pim/kdtree/records.hpp"
#include "pim/machine/record_patches.hpp"

namespace pkd::pim {

// What the host keeps between calls.
struct Anchor {
  Handle root = kNoNode;
  bool root_everywhere = false;
  size_t size = 0;
  Id issued = 0;
  uint64_t serial = 0;
  uint64_t version = 0;
  size_t points_rebuilt = 0;
  // The roots of the Group 1 subtrees that have no caches yet, and the points below each.
  std::map<Handle, size_t> unfinished;
};

// A heavy leaf this large is fetched without its ids, and outlives the rebuilds around it.
inline bool stays_put(const LeafRecord& leaf, const Shape& shape) {
  return leaf.heavy && leaf.size > 2 * shape.leaf_size;
}

class Replicas {
 public:
  // With `outer`, this holds one part of a subtree that is too large for the host.
  Replicas(Memory& memory, const Shape& shape, Anchor& anchor, Replicas* outer = nullptr)
      : memory_(memory), shape_(shape), anchor_(anchor), outer_(outer) {}

  // Of the records that the host holds, those of `outer` included.
  [[nodiscard]] size_t words() const;

  // One round, for those not yet at hand.
  void fetch(const std::vector<Handle>& handles);
  Inner& inner(Handle handle) { return *reinterpret_cast<Inner*>(entries_.at(handle).now.data()); }
  const LeafRecord& leaf(Handle handle) const { return LeafRecord::in(entries_.at(handle).now); }
  [[nodiscard]] Handle parent_of(Handle handle) const { return entries_.at(handle).now[0]; }

  void add(Handle handle, Message record);
  void erase(Handle handle) { entries_.at(handle).erased = true; }
  // For a leaf that stays put: its module has added ids to it; it was not erased after all.
  void note_appended(Handle handle, size_t count);
  void restore(Handle handle, Handle parent);
  // Such a leaf waits in `outer`, if there is one, between the part that it leaves and its new one.
  void set_aside(Handle handle);
  [[nodiscard]] bool erased(Handle handle) const {
    const auto found = entries_.find(handle);
    return found != entries_.end() && found->second.erased;
  }

  // Says that these nodes gain or lose relatives, or change group. Call it before they do: it
  // fetches the intra-group subtrees that they are in or next to.
  void reshape(const std::vector<Handle>& handles);

  // Fetches these nodes and their ancestors in the same group. That is enough to add nodes below.
  void fetch_ancestors(const std::vector<Handle>& handles);

  // Caches wait in a new Group 1 subtree of more than `delay_above` nodes (section 3.4).
  void publish(size_t delay_above);
  // Builds the caches that have waited.
  void finish_delayed();

 private:
  struct Entry {
    Message now;
    Message before;  // empty for a new node
    Holders holders;
    std::vector<size_t> gained;  // masters of new descendants, if it is not reshaped
    bool erased = false;
    bool reshaped = false;
  };

  const Inner* find_inner(Handle handle) const;
  void tell_ancestors();
  void mark_unfinished(size_t delay_above);

  Memory& memory_;
  const Shape& shape_;
  Anchor& anchor_;
  Replicas* outer_;
  std::unordered_map<Handle, Entry> entries_;
};

}  // namespace pkd::pim
