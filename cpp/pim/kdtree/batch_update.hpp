// One batch update of a PIM-kd-tree (section 4.2 of the paper): a leaf search that moves the
// counters, then changes to the leaves, partial reconstruction, and promotion between groups.
//
// The host works on as much at a time as it has room for. It divides a large batch, and publishes
// its changes whenever it is full, so the tree on the modules is whole between those steps.
#pragma once

#include <map>
#include <unordered_set>

#include "pim/kdtree/construct.hpp"
#include "pim/kdtree/leaf_search.hpp"

namespace pkd::pim {

class BatchUpdate {
 public:
  // `anchor` is a copy, which the caller keeps only if all goes well.
  BatchUpdate(Memory& memory, WordSpan shape, Anchor& anchor)
      : memory_(memory),
        shape_words_(shape),
        shape_(*reinterpret_cast<const Shape*>(shape.data())),
        anchor_(anchor),
        replicas_(memory, shape_, anchor) {}

  // The ids are row numbers, unless they are given.
  void build(Rows<double> points, std::span<const Id> ids);
  void insert(Rows<double> points) { in_steps(points, &BatchUpdate::insert_some); }
  // The rows are live points, tagged with their ids.
  void erase(Rows<double> points) { in_steps(points, &BatchUpdate::erase_some); }

 private:
  using RowsByLeaf = std::map<Handle, std::vector<size_t>>;

  [[nodiscard]] size_t most_rows() const;
  void in_steps(Rows<double> points, void (BatchUpdate::*update)(Rows<double>));
  void insert_some(Rows<double> points);
  void erase_some(Rows<double> points);
  RowsByLeaf route(Rows<double> points, bool inserting);
  RowsByLeaf append(Rows<double> points, RowsByLeaf by_leaf);
  void rebuild(Rows<double> points, RowsByLeaf refused);
  std::map<Handle, size_t> choose_tops();
  void regroup();
  bool has_room_for(size_t words);
  void rebuild_together(const std::vector<Handle>& tops);
  void rebuild_in_parts(Handle top);
  void retire(Replicas& replicas, const std::vector<Handle>& tops);
  void gather(Replicas& replicas, Handle top, BuildJob& job, StagedPoints* staged = nullptr);
  void fetch_relatives(const std::vector<Handle>& tops, const std::vector<Handle>& parents);
  void replace(Handle parent, Handle top, const Message& link);
  void publish(size_t batch);
  [[nodiscard]] std::vector<size_t> all_modules() const;

  Memory& memory_;
  WordSpan shape_words_;
  const Shape& shape_;
  Anchor& anchor_;
  Replicas replicas_;
  size_t rebuilt_before_ = anchor_.points_rebuilt;  // at the latest publication
  uint64_t steps_ = 0;  // leaf searches so far, each of which has coins of its own

  // These describe the part of the batch in hand.
  Rows<double> points_;
  std::vector<Path> paths_;
  std::vector<Handle> counted_;          // nodes whose counters moved
  std::map<Handle, size_t> unbalanced_;  // those of them to rebuild, and their points
  std::unordered_set<Handle> doomed_;    // nodes on the paths that a rebuild will replace
  RowsByLeaf refused_;                   // rows that their leaves could not take
  size_t expected_words_ = 0;            // what the host holds, and is about to fetch
};

}  // namespace pkd::pim
