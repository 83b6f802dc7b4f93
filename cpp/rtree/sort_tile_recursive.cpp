#include "rtree/sort_tile_recursive.hpp"

#include <functional>
#include <stdexcept>
#include <string>

#include "base/parallel_algorithms.hpp"
#include "base/radix_sort.hpp"

namespace pkd {
namespace {

constexpr size_t kBlock = 8192;  // items a task; each is a cache miss

size_t team_for(size_t items, size_t threads) {
  return std::clamp<size_t>(items / kBlock, 1, threads);
}

// Orders items just well enough that each cut parts lower centres from higher: one pass puts them
// into buckets of equal width, and only a bucket that a cut falls in is looked at again.
struct Slicer {
  Rows<double> centers;
  size_t axis;
  size_t step;  // from one cut to the next

  [[nodiscard]] double center(const Keyed& item) const { return centers[item.index][axis]; }

  void cut(std::span<Keyed> items, Keyed* spare, size_t first_cut, size_t threads,
           size_t depth = 0) const {
    constexpr size_t kMostDepth = 4;  // buckets of equal width do not suit these centres
    if (items.size() < kLeastRadixSort || depth == kMostDepth || !distribute(items, spare, threads))
      return sort_by_center(items);
    std::vector<std::pair<std::span<Keyed>, size_t>> crossed;
    for (size_t at = first_cut, done = 0; at < items.size(); at += step) {
      if (at < done || items[at - 1].key != items[at].key) continue;
      const auto bucket =
          std::ranges::equal_range(items.subspan(done), items[at].key, {}, &Keyed::key);
      const auto begin = size_t(bucket.begin() - items.begin());
      done = begin + bucket.size();
      crossed.emplace_back(items.subspan(begin, done - begin), at - begin);
    }
    parallel_for(crossed.size(), threads, [&](size_t i, size_t /*thread*/) {
      const auto [bucket, inner_cut] = crossed[i];
      cut(bucket, spare + (bucket.data() - items.data()), inner_cut,
          team_for(bucket.size(), threads), depth + 1);
    });
  }

  // Ties go by the later axes. Otherwise a cut through equal values, as in a column of categories,
  // would leave every kind of row on both sides.
  void sort_by_center(std::span<Keyed> items) const {
    for (Keyed& item : items) item.key = std::bit_cast<uint64_t>(center(item));
    const auto before = [&](const Keyed& a, const Keyed& b) {
      const auto [mine, theirs] =
          std::pair(std::bit_cast<double>(a.key), std::bit_cast<double>(b.key));
      if (mine != theirs) return mine < theirs;
      const double* end = centers[a.index] + centers.dims;
      const auto [x, y] = std::mismatch(centers[a.index] + axis, end, centers[b.index] + axis);
      return x == end ? a.index < b.index : *x < *y;
    };
    if (!std::ranges::is_sorted(items, before)) std::ranges::sort(items, before);
  }

  // Returns false if the centres are all the same.
  bool distribute(std::span<Keyed> items, Keyed* spare, size_t threads) const {
    const std::pair range = parallel_extent(items.size(), kBlock, threads, [&](size_t i) {
      if (i + kGatherAhead < items.size())
        simd::prefetch(centers[items[i + kGatherAhead].index] + axis);
      const double half = center(items[i]) / 2;  // so that differences cannot overflow
      items[i].key = std::bit_cast<uint64_t>(half);
      return half;
    });
    const double lowest = range.first;
    const double width = range.second - lowest;
    const size_t bits = radix_digit_bits(items.size());
    const double scale = double((size_t{1} << bits) - 1) / width;
    if (!std::isfinite(scale)) return false;
    parallel_blocks(
        items.size(), kBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
          for (Keyed& item : items.subspan(begin, end - begin))
            item.key = uint64_t(int64_t((std::bit_cast<double>(item.key) - lowest) * scale));
        });
    radix_sort(items, spare, bits, threads);
    return true;
  }
};

// Items in each slice, so that the axes that are left get about as many cuts each.
size_t slice_size(size_t n, size_t capacity, size_t axes_left) {
  const size_t tiles = ceil_div(n, capacity);
  const auto slices = size_t(std::ceil(std::pow(double(tiles), 1.0 / double(axes_left)) - 1e-6));
  return capacity * ceil_div(tiles, slices);
}

[[noreturn]] void refuse(size_t row, const char* why) {
  throw std::invalid_argument(std::string("boxes must ") + why + " (first in row " +
                              std::to_string(row) + ")");
}

}  // namespace

Buffer<size_t> str_order(Rows<double> centers, size_t capacity, size_t threads) {
  const ProgressPhase phase("sorting boxes");
  const size_t n = centers.size;
  const Buffer<Keyed> items(n);
  const Buffer<Keyed> spare(n);
  touch_pages(items.data(), n * sizeof(Keyed), threads);
  parallel_blocks(n, kBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) items[i].index = i;
  });
  std::vector<std::span<Keyed>> slices;
  if (n > capacity) slices.emplace_back(items.data(), n);
  for (size_t axis = 0; axis < centers.dims && !slices.empty(); ++axis) {
    const auto step = [&](std::span<Keyed> slice) {
      return slice_size(slice.size(), capacity, centers.dims - axis);
    };
    parallel_for(slices.size(), threads, [&](size_t at, size_t /*thread*/) {
      const Slicer slicer{centers, axis, step(slices[at])};
      slicer.cut(slices[at], spare.data() + (slices[at].data() - items.data()), slicer.step,
                 team_for(slices[at].size(), threads));
    });
    for (const std::span<Keyed> slice : std::exchange(slices, {})) {
      for (size_t begin = 0, size = step(slice); begin + capacity < slice.size() && size > capacity;
           begin += size) {
        slices.push_back(slice.subspan(begin, std::min(size, slice.size() - begin)));
      }
    }
  }
  Buffer<size_t> order(n);
  parallel_blocks(n, kBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) order[i] = items[i].index;
  });
  return order;
}

Buffer<double> centers_of(Boxes boxes, std::span<const Id> ids, size_t threads) {
  Buffer<double> centers(ids.size() * boxes.dims);
  parallel_blocks(ids.size(), kBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) {
      const Box box = boxes[size_t(ids[i])];
      for (size_t d = 0; d < boxes.dims; ++d)
        centers[i * boxes.dims + d] =
            std::max(box.lo[d], -kLargest) / 2 + std::min(box.hi[d], kLargest) / 2;
    }
  });
  return centers;
}

Buffer<double> tile_centers(Rows<double> centers, std::span<const size_t> order, size_t capacity,
                            size_t threads) {
  const size_t dims = centers.dims;
  Buffer<double> means(ceil_div(order.size(), capacity) * dims);
  parallel_blocks(
      order.size(), round_up(kBlock, capacity), threads,
      [&](size_t first, size_t last, size_t /*thread*/) {
        for (size_t begin = first; begin < last; begin += capacity) {
          const size_t count = std::min(capacity, last - begin);
          for (size_t i = begin + 2 * capacity; i < std::min(last, begin + 3 * capacity); ++i)
            simd::prefetch(centers[order[i]]);
          for (size_t d = 0; d < dims; ++d) {
            double mean = 0;
            for (const size_t i : order.subspan(begin, count))
              mean += centers[i][d] * (0.5 / double(count));
            means[begin / capacity * dims + d] = std::clamp(2 * mean, -kLargest, kLargest);
          }
        }
      });
  return means;
}

Buffer<Id> checked_ids(Boxes boxes, bool allow_empty, size_t threads) {
  const auto is_proper = [boxes](size_t row) {
    const Box box = boxes[row];
    bool good = true;
    for (size_t d = 0; d < boxes.dims; ++d)
      good &= (box.lo[d] <= kLargest) & (box.lo[d] <= box.hi[d]) & (-kLargest <= box.hi[d]);
    return good;
  };
  Buffer<Id> ids =
      parallel_filter(boxes.size, threads, is_proper, [](size_t row) { return Id(row); });
  if (ids.size() == boxes.size) return ids;
  for (const size_t row :
       parallel_filter(boxes.size, threads, std::not_fn(is_proper), std::identity{})) {
    const Box box = boxes[row];
    const auto every = [&](auto test) {
      return std::all_of(box.lo, box.lo + boxes.dims, test) &&
             std::all_of(box.hi, box.hi + boxes.dims, test);
    };
    if (allow_empty && every([](double x) { return std::isnan(x); })) continue;
    if (is_inverted(box, boxes.dims) && every([](double x) { return !std::isnan(x); }))
      refuse(row, "not be inverted, with lo > hi");
    refuse(row, "be finite, but for lo = -inf or hi = inf; check for nan or inf values");
  }
  return ids;
}

}  // namespace pkd
