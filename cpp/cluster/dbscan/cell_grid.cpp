#include "cluster/dbscan/cell_grid.hpp"

#include <numeric>
#include <tuple>

#include "base/columns.hpp"
#include "base/instrumentation.hpp"
#include "base/parallel_algorithms.hpp"
#include "base/radix_sort.hpp"

namespace pkd {
namespace {

constexpr size_t kGridBlock = 16384;  // points a task; some passes miss the cache on each

// Numbers the strips of one axis, from 2 up.
template <class T>
class Strips {
 public:
  Strips(Rows<T> points, size_t axis, double eps, size_t threads)
      : points_(points), axis_(axis), per_unit_(std::sqrt(2.0) * kMargin / eps) {
    double highest = 0;
    std::tie(lowest_, highest) =
        parallel_extent(points.size, kGridBlock, threads, [&](size_t i) { return at(i); });
    const double count = (highest - lowest_) * per_unit_;
    last = count < 0x1p30 ? 2 + uint64_t(std::max(count, 0.0)) : number_by_sorting();
  }

  [[nodiscard]] uint64_t of(size_t i) const {
    return numbers_.empty() ? 2 + uint64_t(int64_t((at(i) - lowest_) * per_unit_)) : numbers_[i];
  }

  uint64_t last;

 private:
  // Far more than the rounding of a strip's number below 2^30.
  static constexpr double kMargin = 1 + 1e-5;

  [[nodiscard]] double at(size_t i) const { return points_[i][axis_]; }

  // For a range too wide to divide evenly: each strip starts at a point, and empty space counts as
  // at most two strips.
  uint64_t number_by_sorting() {
    std::vector<std::pair<double, size_t>> sorted(points_.size);
    for (size_t i = 0; i < sorted.size(); ++i) sorted[i] = {at(i), i};
    std::ranges::sort(sorted);
    numbers_.resize(sorted.size());
    uint64_t number = 2;
    double start = lowest_;
    double previous = lowest_;
    for (const auto& [value, i] : sorted) {
      if ((value - start) * per_unit_ >= 1) {
        number += (value - previous) * per_unit_ > 2 ? 3U : 1U;
        start = value;
      }
      numbers_[i] = number;
      previous = value;
    }
    return number;
  }

  Rows<T> points_;
  size_t axis_;
  double per_unit_;
  double lowest_ = kInfinity;
  std::vector<uint64_t> numbers_;
};

}  // namespace

Grid::Grid(const AnyRows& points, double eps, size_t threads)
    : x(row_count(points) + 16), y(x.size()), ids(row_count(points)) {
  std::visit([&](auto rows) { fill(rows, eps, threads); }, points);
}

template <class T>
void Grid::fill(Rows<T> points, double eps, size_t threads) {
  const size_t n = points.size;
  const Strips<T> columns(points, 0, eps, threads);
  const Strips<T> rows(points, 1, eps, threads);
  row_bits_ = size_t(std::bit_width(rows.last + 3));
  key_bits_ = row_bits_ + size_t(std::bit_width(columns.last));
  const Buffer<Keyed> items(n);
  parallel_blocks(n, kGridBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    Trace::note_points(end - begin);
    for (size_t i = begin; i < end; ++i) items[i] = {columns.of(i) << row_bits_ | rows.of(i), i};
  });
  radix_sort({items.data(), n}, Buffer<Keyed>(n).data(), key_bits_, threads);

  const auto opens_cell = [&](size_t i) { return i == 0 || items[i].key != items[i - 1].key; };
  std::vector<size_t> opened(ceil_div(n, kGridBlock) + 1);
  parallel_blocks(n, kGridBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    size_t count = 0;
    for (size_t i = begin; i < end; ++i) {
      if (i + kGatherAhead < end) simd::prefetch(points[items[i + kGatherAhead].index]);
      x[i] = points[items[i].index][0];
      y[i] = points[items[i].index][1];
      ids[i] = Id(items[i].index);
      count += opens_cell(i);
    }
    opened[begin / kGridBlock + 1] = count;
  });
  std::partial_sum(opened.begin(), opened.end(), opened.begin());
  keys_ = Buffer<uint64_t>(opened.back());
  starts_ = Buffer<size_t>(opened.back() + 1);
  starts_[cells()] = n;
  parallel_blocks(n, kGridBlock, threads, [&](size_t begin, size_t /*end*/, size_t /*thread*/) {
    // Writes ahead and steps only on a new cell, which takes no branch.
    for (size_t i = begin, cell = opened[begin / kGridBlock], last = opened[begin / kGridBlock + 1];
         cell < last; cell += opens_cell(i++)) {
      keys_[cell] = items[i].key;
      starts_[cell] = i;
    }
  });
}

}  // namespace pkd
