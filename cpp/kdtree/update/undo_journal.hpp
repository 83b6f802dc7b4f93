// Some tasks' changes to a tree during an update, with what it takes to undo them.
//
// Changes are made at once, while their nodes are in cache. Removed points wait past the ends of
// their leaves and replaced subtrees stay allocated, so undoing needs no memory and cannot fail.
//
// Another task may use a journal after one has failed in it. So a record that is only half written
// must not shift the records that follow.
#pragma once

#include "kdtree/base_case.hpp"
#include "kdtree/update/route.hpp"

namespace pkd {

class Journal {
 public:
  Journal(const Storage& storage, Balance balance)
      : storage_(storage),
        balance_(balance),
        allocator_(storage.arena().borrow()),
        base_cases_(BaseCase<float>(storage, balance), BaseCase<double>(storage, balance)) {}

  [[nodiscard]] Allocator& allocator() const { return *allocator_; }
  [[nodiscard]] size_t points_rebuilt() const { return points_rebuilt_; }

  // A trail of just this visit, valid until the next call.
  Trail& start_trail(const Visit& branch) {
    constexpr size_t kOnePath = 64;  // visits, so that a single point's trail never grows
    trail_.reserve(kOnePath);
    trail_.assign(1, branch);
    return trail_;
  }

  // A trail's visits to leaves, valid until the next call.
  std::span<Visit*> leaves_of(Trail& trail) {
    leaf_visits_.ensure(trail.size());
    size_t count = 0;
    for (Visit& visit : trail) {
      leaf_visits_[count] = &visit;
      count += visit.node->is_leaf();
    }
    return {leaf_visits_.data(), count};
  }

  // Call before changing a leaf's size.
  void note_leaf(Node& leaf) { touched_.push_back({&leaf, leaf.size}); }
  // Call after removing points from a leaf, if something may overwrite them before the commit.
  void copy_removed(Node& leaf, size_t count);
  // Call before adding ascending ids to a heavy leaf. An undo just drops them, so they are merged
  // with the others only on commit.
  void note_heavy_tail(Node& leaf) { unmerged_.push_back({&leaf, leaf.size}); }
  // Call, children first, before refitting an inner node below which `changed` points came or went.
  void note_inner(Node& node, size_t changed) {
    touched_.push_back({&node, node.rebuild_delay});
    node.rebuild_delay -= uint32_t(std::min<size_t>(node.rebuild_delay, changed));
  }

  // After points have gone from a trail's leaves, refits the nodes above and marks the highest that
  // must be rebuilt.
  void refit_and_mark(Trail& trail);
  // After a trail's leaves have been filled and its subtrees rebuilt, refits the nodes above.
  void refit_after_insert(const Trail& trail);

  // These are the steps of a rebuild. Memory that is retired is released on commit.
  template <class T>
  T* scratch_rows(size_t values) {
    rows_.ensure(values * sizeof(T));
    return reinterpret_cast<T*>(rows_.data());
  }
  // Writes a subtree's points as tagged rows, and retires its memory.
  template <class T>
  void flatten(const Node& top, T* rows);
  // Retires the nodes above those that Storage::parts() gives for this grain.
  void retire_above(const Node& top, size_t grain);
  template <class T>
  void build_base_case(Rows<T> rows, Node& root) {
    auto& base_case = std::get<BaseCase<T>>(base_cases_);
    base_case.load(rows, /*copy=*/false);
    base_case.build(root, *allocator_);
  }
  // Puts a subtree of `size` points, which build() makes, in the place of `top`.
  void replace(Node& top, size_t size, FunctionRef<void(Node&)> build);

  // An undo takes two passes over an update's journals. In the second, nodes must come after those
  // below them.
  void undo_rebuilds() noexcept;
  void undo_edits() noexcept;
  // Also frees the journal's own memory, which is worth doing in parallel too. With
  // `return_blocks`, the released blocks are left for any allocator, and not just for its own.
  void commit(bool return_blocks) noexcept;

 private:
  struct Entry {
    Node* node;
    size_t before;  // a leaf's size, an inner node's rebuild_delay
  };
  struct Removed {
    Node* leaf;
    size_t first;  // the slots that the points were moved to
    size_t count;
    size_t at;  // in removed_rows_
  };
  struct Retired {
    void* block;
    size_t bytes;
  };

  void restore_removed() noexcept;

  const Storage& storage_;
  Balance balance_;
  Arena::Lease allocator_;
  size_t points_rebuilt_ = 0;
  std::vector<Entry> touched_;
  std::vector<Entry> unmerged_;
  std::vector<Removed> removed_;
  std::vector<double> removed_rows_;  // tagged
  std::vector<Node*> replaced_;
  std::vector<uint64_t> originals_;  // the bytes of each replaced node
  std::vector<Retired> retired_;
  std::pair<BaseCase<float>, BaseCase<double>> base_cases_;
  Trail trail_;
  Buffer<Visit*> leaf_visits_;
  Buffer<char> rows_;
  Buffer<char> replacement_;
  std::vector<const Node*> stack_;
  std::vector<const Node*> leaves_;
};

}  // namespace pkd
