// Closed, axis-aligned boxes. The empty box is (inf, -inf).
#pragma once

#include <algorithm>

#include "base/columns.hpp"

namespace pkd {

struct Box {
  const double* lo;
  const double* hi;
};

// A view of many boxes, as two arrays of corners.
struct Boxes {
  const double* lo;
  const double* hi;
  size_t size;
  size_t dims;
  size_t stride = dims;

  Box operator[](size_t i) const { return {lo + i * stride, hi + i * stride}; }
};

PKD_INLINE bool overlaps(Box a, Box b, size_t dims) {
  bool result = true;
  for (size_t d = 0; d < dims; ++d) result &= (a.lo[d] <= b.hi[d]) & (b.lo[d] <= a.hi[d]);
  return result;
}

PKD_INLINE bool contains(Box outer, Box inner, size_t dims) {
  bool result = true;
  for (size_t d = 0; d < dims; ++d) {
    result &= (outer.lo[d] <= inner.lo[d]) & (inner.hi[d] <= outer.hi[d]);
  }
  return result;
}

// Whether lo > hi on some axis, which leaves no room for any point.
PKD_INLINE bool is_inverted(Box box, size_t dims) { return !overlaps(box, box, dims); }

inline size_t widest_axis(Box box, size_t dims) {
  size_t best = 0;
  for (size_t d = 1; d < dims; ++d) {
    if (box.hi[d] - box.lo[d] > box.hi[best] - box.lo[best]) best = d;
  }
  return best;
}

// A box that can be changed.
struct BoxRef {
  double* lo;
  double* hi;

  operator Box() const { return {lo, hi}; }

  void clear(size_t dims) const {
    std::fill_n(lo, dims, kInfinity);
    std::fill_n(hi, dims, -kInfinity);
  }

  template <class T>
  PKD_INLINE void include(const T* point, size_t dims) const {
    for (size_t d = 0; d < dims; ++d) {
      lo[d] = simd::min(lo[d], point[d]);
      hi[d] = simd::max(hi[d], point[d]);
    }
  }

  PKD_INLINE void enclose(Box a, Box b, size_t dims) const {
    for (size_t d = 0; d < dims; ++d) {
      lo[d] = simd::min(a.lo[d], b.lo[d]);
      hi[d] = simd::max(a.hi[d], b.hi[d]);
    }
  }
};

// Bit i says whether lo <= values[i] <= hi, for count <= 64. Higher bits are undefined.
template <class T>
PKD_INLINE uint64_t between(const T* values, size_t count, double lo, double hi) {
  uint64_t mask = 0;
  for (size_t i = 0; i < count; i += 8) {
    for (size_t j = i; j < i + 8; j += simd::kLanes) {
      const simd::Doubles x = simd::load(values + j);
      mask |= uint64_t{simd::at_most(simd::splat(lo), x) & simd::at_most(x, hi)} << j;
    }
  }
  return mask;
}

// Bit i says whether point i of up to 64, held in columns and bounded by `bounds`, is in `box`.
template <class T>
PKD_INLINE uint64_t inside(Box box, const T* columns, size_t stride, size_t count, Box bounds,
                           size_t dims) {
  uint64_t mask = simd::low_bits(count);
  for (size_t d = 0; d < dims; ++d) {
    if (box.lo[d] <= bounds.lo[d] && bounds.hi[d] <= box.hi[d]) continue;
    mask &= between(columns + d * stride, count, box.lo[d], box.hi[d]);
  }
  return mask;
}

}  // namespace pkd
