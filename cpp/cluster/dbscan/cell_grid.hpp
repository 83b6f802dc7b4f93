// The grid of 2-D DBSCAN. Cells have a diagonal just under eps, so a cell's points are all
// neighbours, and a point's neighbours all lie in the 5 x 5 cells around its own.
#pragma once

#include <array>

#include "base/parallel.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// A run of points, as columns.
struct PlanePoints {
  const double* x;
  const double* y;
  size_t size;

  [[nodiscard]] double squared_distance(size_t i, double to_x, double to_y) const {
    const double dx = x[i] - to_x;
    const double dy = y[i] - to_y;
    return dx * dx + dy * dy;
  }
};

// Only cells that hold points exist, ordered by column and then row; the points are in that order.
class Grid {
 public:
  // For each of five columns, the cells [first, second).
  using Neighbors = std::array<std::pair<size_t, size_t>, 5>;

  Grid(const AnyRows& points, double eps, size_t threads);

  [[nodiscard]] size_t cells() const { return keys_.size(); }
  [[nodiscard]] size_t key_bits() const { return key_bits_; }  // of a column and a row together
  [[nodiscard]] size_t begin(size_t cell) const { return starts_[cell]; }
  [[nodiscard]] size_t end(size_t cell) const { return starts_[cell + 1]; }
  [[nodiscard]] PlanePoints points(size_t first, size_t last) const {
    return {&x[first], &y[first], last - first};
  }

  void swap_points(size_t a, size_t b) const {
    std::swap(x[a], x[b]);
    std::swap(y[a], y[b]);
    std::swap(ids[a], ids[b]);
  }

  // Calls f(cell, neighbours, thread). The neighbours include the cell, in the middle column.
  template <class F>
  void for_each_cell(size_t threads, const F& f) const {
    constexpr size_t kCellsPerTask = 1024;  // to repay the searches that a task starts with
    parallel_blocks(cells(), kCellsPerTask, threads, [&](size_t first, size_t last, size_t thread) {
      Neighbors around;
      for (size_t column = 0; column < 5; ++column) {
        const auto at =
            size_t(std::ranges::lower_bound(keys_, corner(first, column)) - keys_.begin());
        around[column] = {at, at};
      }
      for (size_t cell = first; cell < last; ++cell) {
        for (size_t column = 0; column < 5; ++column) {
          auto& [low, high] = around[column];
          const uint64_t key = corner(cell, column);
          while (low < cells() && keys_[low] < key) ++low;
          while (high < cells() && keys_[high] < key + 5) ++high;
        }
        f(cell, around, thread);
      }
    });
  }

  Buffer<double> x;  // readable for 16 values past the end
  Buffer<double> y;
  Buffer<Id> ids;

 private:
  // Cell numbers start at 2 and leave room above, so this never wraps into another column.
  [[nodiscard]] uint64_t corner(size_t cell, size_t column) const {
    return keys_[cell] + (column << row_bits_) - (uint64_t{2} << row_bits_) - 2;
  }

  template <class T>
  void fill(Rows<T> points, double eps, size_t threads);

  size_t row_bits_ = 0;
  size_t key_bits_ = 0;
  Buffer<uint64_t> keys_;
  Buffer<size_t> starts_;
};

}  // namespace pkd
