// Query boxes in a periodic space.
#pragma once

#include <span>
#include <vector>

#include "geometry/box.hpp"

namespace pkd {

// On an axis with lo > hi it runs from lo up to the edge, and on from the other edge up to hi. So
// (inf, -inf) is still the empty box.
struct WrappedBox {
  const double* lo;
  const double* hi;

  [[nodiscard]] bool wraps(size_t d) const { return lo[d] > hi[d]; }
};

inline bool overlaps(WrappedBox query, Box box, size_t dims) {
  for (size_t d = 0; d < dims; ++d) {
    const bool after = query.lo[d] <= box.hi[d];
    const bool before = box.lo[d] <= query.hi[d];
    if (!(query.wraps(d) ? after || before : after && before)) return false;
  }
  return true;
}

inline bool contains_on_axis(WrappedBox query, Box box, size_t d) {
  const bool after = query.lo[d] <= box.lo[d];
  const bool before = box.hi[d] <= query.hi[d];
  return query.wraps(d) ? after || before : after && before;
}

inline bool contains(WrappedBox query, Box box, size_t dims) {
  for (size_t d = 0; d < dims; ++d) {
    if (!contains_on_axis(query, box, d)) return false;
  }
  return true;
}

// As for a plain box.
template <class T>
uint64_t inside(WrappedBox query, const T* columns, size_t stride, size_t count, Box bounds,
                size_t dims) {
  uint64_t mask = simd::low_bits(count);
  for (size_t d = 0; d < dims; ++d) {
    if (contains_on_axis(query, bounds, d)) continue;
    const T* const column = columns + d * stride;
    mask &= query.wraps(d) ? between(column, count, query.lo[d], kInfinity) |
                                 between(column, count, -kInfinity, query.hi[d])
                           : between(column, count, query.lo[d], query.hi[d]);
  }
  return mask;
}

// Wraps one query box after another into a period, which has a length for each axis: infinite for
// those that do not wrap.
class BoxWrapper {
 public:
  explicit BoxWrapper(std::span<const double> period)
      : period_(period), corners_(2 * period.size()) {}

  // The result lasts until the next call.
  WrappedBox operator()(Box box);

 private:
  std::span<const double> period_;
  std::vector<double> corners_;
};

}  // namespace pkd
