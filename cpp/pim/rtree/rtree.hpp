// The R-tree on PIM modules. Query boxes are broadcast in batches, each module tests the boxes that
// it holds, and the host sums or joins what they find.
//
// The broadcast design has three levels: every module gets the headers of the top two and a
// contiguous slice of the leaves. The baseline gives each module a whole packed subtree.
#pragma once

#include "geometry/box.hpp"
#include "pim/machine/found_hits.hpp"
#include "pim/machine/transport.hpp"

namespace pkd::pim {

class RTree {
 public:
  RTree(std::shared_ptr<Machine> machine, Boxes boxes, bool allow_empty, Workers workers);

  [[nodiscard]] size_t dims() const { return dims_; }
  [[nodiscard]] size_t size() const { return size_; }
  void set_workers(Workers workers) { memory_.workers = workers; }

  Hits query_box(Boxes queries);
  Buffer<int64_t> count_box(Boxes queries);

 private:
  // Calls hear(query, count, reply) for each module and query that found something.
  void search(Boxes queries, bool report, FunctionRef<void(size_t, size_t, Reader&)> hear);

  Memory memory_;
  size_t dims_;
  size_t size_;
};

}  // namespace pkd::pim
