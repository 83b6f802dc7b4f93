// Sort-Tile-Recursive (Leutenegger, Lopez and Edgington): sort by the first axis, cut into slices,
// and do the same to each slice on the next axis.
#pragma once

#include "base/parallel.hpp"
#include "geometry/box.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// An order of the centres in which each run of `capacity` makes a compact tile.
Buffer<size_t> str_order(Rows<double> centers, size_t capacity, size_t threads);

// One tile of such an order.
inline std::span<const size_t> tile(const Buffer<size_t>& order, size_t number, size_t capacity) {
  return order.span().subspan(number * capacity,
                              std::min(capacity, order.size() - number * capacity));
}

// The centres of the boxes with these ids, as rows.
Buffer<double> centers_of(Boxes boxes, std::span<const Id> ids, size_t threads);

// The centre of each tile of such an order, as rows.
Buffer<double> tile_centers(Rows<double> centers, std::span<const size_t> order, size_t capacity,
                            size_t threads);

// The ids of the boxes that are not empty. Throws std::invalid_argument, naming the row, for one
// that is inverted, has a NaN or lies wholly at infinity; with `allow_empty`, a row of nothing but
// NaN is empty.
Buffer<Id> checked_ids(Boxes boxes, bool allow_empty, size_t threads = 1);

}  // namespace pkd
