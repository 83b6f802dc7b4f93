#include "rtree/str.hpp"

#include <cfloat>
#include <stdexcept>
#include <string>

#include "base/radix_sort.hpp"

namespace pkd {
namespace {

constexpr size_t kBlock = 8192;

// The top 32 bits of a double, rearranged to order as integers.
uint64_t coarse_key(double x) {
  const auto bits = std::bit_cast<uint64_t>(x);
  return (bits >> 63 ? ~bits : bits | uint64_t{1} << 63) >> 32;
}

// Sorts just well enough that every `step`-th position parts lower centres from higher.
void cut_into_slices(std::span<Keyed> items, Keyed* spare, Rows<double> centres, size_t axis,
                     size_t step, size_t threads) {
  const auto centre = [&](const Keyed& item) { return centres[item.index][axis]; };
  // Keys are measured from a typical centre, where their few bits resolve the most.
  double typical[3] = {centre(items.front()), centre(items[items.size() / 2]),
                       centre(items.back())};
  std::ranges::sort(typical);
  parallel_blocks(items.size(), kBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) {
      if (i + 16 < end) simd::prefetch(centres[items[i + 16].index] + axis);
      items[i].key = coarse_key(centre(items[i]) - typical[1]);
    }
  });
  radix_sort(items, spare, 32, threads);
  for (size_t cut = step, sorted_to = 0; cut < items.size(); cut += step) {
    if (cut < sorted_to || items[cut - 1].key != items[cut].key) continue;
    const auto tied = std::ranges::equal_range(items, items[cut].key, {}, &Keyed::key);
    std::ranges::stable_sort(tied, {}, centre);
    sorted_to = size_t(tied.end() - items.begin());
  }
}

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

Buffer<size_t> str_order(Rows<double> centres, size_t capacity, size_t threads) {
  const size_t n = centres.size;
  const Buffer<Keyed> items(n);
  const Buffer<Keyed> spare(n);
  parallel_blocks(n, kBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) items[i].index = i;
  });
  std::vector<std::span<Keyed>> slices;
  if (n > capacity) slices.emplace_back(items.data(), n);
  for (size_t axis = 0; axis < centres.dims && !slices.empty(); ++axis) {
    const auto step = [&](std::span<Keyed> slice) {
      return slice_size(slice.size(), capacity, centres.dims - axis);
    };
    parallel_for(slices.size(), threads, [&](size_t at, size_t /*thread*/) {
      cut_into_slices(slices[at], spare.data() + (slices[at].data() - items.data()), centres, axis,
                      step(slices[at]), slices.size() == 1 ? threads : 1);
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

Buffer<double> centres_of(Boxes boxes, std::span<const Id> ids, size_t threads) {
  Buffer<double> centres(ids.size() * boxes.dims);
  parallel_blocks(ids.size(), kBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) {
      const Box box = boxes[size_t(ids[i])];
      for (size_t d = 0; d < boxes.dims; ++d)
        centres[i * boxes.dims + d] = box.lo[d] / 2 + box.hi[d] / 2;
    }
  });
  return centres;
}

Buffer<double> tile_centres(Rows<double> centres, std::span<const size_t> order, size_t capacity,
                            size_t threads) {
  const size_t dims = centres.dims;
  Buffer<double> means(ceil_div(order.size(), capacity) * dims);
  parallel_blocks(
      order.size(), capacity * 512, threads, [&](size_t first, size_t last, size_t /*thread*/) {
        for (size_t begin = first; begin < last; begin += capacity) {
          const size_t count = std::min(capacity, last - begin);
          for (size_t d = 0; d < dims; ++d) {
            double mean = 0;
            for (const size_t i : order.subspan(begin, count))
              mean += centres[i][d] * (0.5 / double(count));
            means[begin / capacity * dims + d] = std::clamp(2 * mean, -DBL_MAX, DBL_MAX);
          }
        }
      });
  return means;
}

Buffer<Id> checked_ids(Boxes boxes, bool allow_empty) {
  Buffer<Id> ids(boxes.size);
  size_t count = 0;
  for (size_t row = 0; row < boxes.size; ++row) {
    const Box box = boxes[row];
    bool good = true;
    for (size_t d = 0; d < boxes.dims; ++d)
      good &= (-DBL_MAX <= box.lo[d]) & (box.lo[d] <= box.hi[d]) & (box.hi[d] <= DBL_MAX);
    if (good) {
      ids[count++] = Id(row);
      continue;
    }
    const auto every = [&](auto test) {
      return std::all_of(box.lo, box.lo + boxes.dims, test) &&
             std::all_of(box.hi, box.hi + boxes.dims, test);
    };
    if (allow_empty && every([](double x) { return std::isnan(x); })) continue;
    refuse(row, every([](double x) { return std::isfinite(x); })
                    ? "not be inverted, with lo > hi"
                    : "be finite, check for nan or inf values");
  }
  if (count == boxes.size) return ids;
  Buffer<Id> fewer(count);
  std::copy_n(ids.data(), count, fewer.data());
  return fewer;
}

}  // namespace pkd
