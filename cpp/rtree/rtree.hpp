// A static R-tree over closed boxes, whose ids are their row numbers.
#pragma once

#include "geometry/magnitudes.hpp"
#include "io/image.hpp"
#include "rtree/packed.hpp"
#include "search/results/ragged_result.hpp"

namespace pkd {

class RTree {
 public:
  // With `allow_empty`, a row of nothing but NaN keeps its id and meets nothing.
  RTree(Boxes boxes, bool allow_empty, Workers workers);

  [[nodiscard]] size_t dims() const { return packed_.dims; }
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] const Packed& packed() const { return packed_; }
  // That of the Magnitudes of the boxes' sides.
  [[nodiscard]] double finest() const;

 private:
  size_t size_;
  Packed packed_;
  FinestCoordinate finest_;
};

// The stored boxes that meet each query box.
Hits query_box(const RTree& tree, Boxes queries, Workers workers);
Buffer<int64_t> count_box(const RTree& tree, Boxes queries, Workers workers);

// An image holds just the boxes, in order of id: packing them again costs little more than reading.
Buffer<uint64_t> write_image(const RTree& tree);
Boxes read_boxes(std::span<const uint8_t> image);

}  // namespace pkd
