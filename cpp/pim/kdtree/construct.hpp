// Construction (Algorithms 1 and 2 of the PIM-kd-tree paper): the host cuts the points by a sketch
// built on a sample, modules build the subtrees below it, and the host joins them.
#pragma once

#include "geometry/rows.hpp"
#include "pim/kdtree/staged_points.hpp"

namespace pkd::pim {

struct BuildJob {
  Handle parent = kNoNode;
  Message points{};  // tagged rows
  // Under subtree placement, the modules that the subtrees may take.
  std::vector<size_t> modules{};

  void add(const double* point, size_t dims, Id id) {
    points.put_all(point, dims);
    points.put(id);
  }

  // Just enough copies of the point to make a heavy leaf again. Their ids are above all others, and
  // the highest names the leaf.
  static constexpr Word kStandIn = Word{1} << 62;
  void add_staying(Handle handle, const LeafRecord& leaf, const Shape& shape) {
    for (size_t i = 0; i < shape.leaf_size; ++i)
      add(leaf.point(0, shape.dims), shape.dims, Id(kStandIn - 1));
    add(leaf.point(0, shape.dims), shape.dims, Id(kStandIn | handle));
  }
};

// Sorts on the host, which spares a heavy leaf's module.
void sort_ids(const Memory& memory, std::span<Id> ids);

// Adds a subtree for each job to `replicas`, in one round, and returns the links to them.
std::vector<Message> construct(Memory& memory, const Shape& shape, Anchor& anchor,
                               Replicas& replicas, std::vector<BuildJob> jobs);

// The same for one job whose points are staged. If they are too many for the host, only the top
// node is added to `replicas`. The parts below it are built and published one at a time.
Message construct_staged(Memory& memory, const Shape& shape, Anchor& anchor, Replicas& replicas,
                         BuildJob job, StagedPoints points);

}  // namespace pkd::pim
