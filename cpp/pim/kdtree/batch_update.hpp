// One batch update of a PIM-kd-tree (section 4.2 of the paper): a leaf search that moves the
// counters, then changes to the leaves, partial reconstruction, and promotion between groups.
#pragma once

#include <map>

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
  void insert(Rows<double> points);
  // The rows are live points, tagged with their ids.
  void erase(Rows<double> points);

 private:
  using RowsByLeaf = std::map<Handle, std::vector<size_t>>;

  RowsByLeaf route(Rows<double> points, bool inserting);
  RowsByLeaf append(Rows<double> points, RowsByLeaf by_leaf);
  void append_copies(Rows<double> points, RowsByLeaf& refused);
  void rebuild(Rows<double> points, RowsByLeaf& refused);
  std::vector<Handle> retire(std::vector<Handle> tops);
  BuildJob gather(Handle top, Rows<double> points, const RowsByLeaf& refused);
  void regroup();
  void publish(size_t batch);
  [[nodiscard]] std::vector<size_t> all_modules() const;

  Memory& memory_;
  WordSpan shape_words_;
  const Shape& shape_;
  Anchor& anchor_;
  Replicas replicas_;
  std::vector<Handle> counted_;  // nodes whose counters moved
  std::vector<Handle> unbalanced_;
};

}  // namespace pkd::pim
