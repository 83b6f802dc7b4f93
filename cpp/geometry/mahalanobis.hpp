// The Mahalanobis distance, with the bits of SciPy's cdist.
//
// A tree prunes well only on whitened points, but whitening rounds, which would break ties and move
// points across a radius. So a point of m features is stored in 2 m + 1 columns:
//
//   m  the whitened point, which gives the bounds;
//   m  the given point, which gives the distances. Powers of two scale it down, so that a tree
//      does not split along these columns;
//   1  its drift: at least twice as far as rounding can have moved the whitened point.
//
// pkdtree/_mahalanobis.py makes these columns, and works out the errors.
#pragma once

#include <cmath>
#include <vector>

#include "base/simd.hpp"

namespace pkd {

// The sum of term(i) for i below n. SciPy's cdist, as built for x86-64, adds the even and the odd
// terms apart under the Mahalanobis and the standardised Euclidean distance.
template <class Term>
PKD_INLINE auto sum_in_pairs(size_t n, const Term& term) {
  decltype(term(0)) even{};
  decltype(term(0)) odd{};
  size_t i = 0;
  for (; i + 2 <= n; i += 2) {
    even += term(i);
    odd += term(i + 1);
  }
  return i < n ? even + odd + term(i) : even + odd;
}

struct Mahalanobis {
  // The squared distance, from the signed difference(axis) of two points.
  template <class Difference>
  PKD_INLINE auto measure(const Difference& difference) const {
    const auto total = sum_in_pairs(features, [&](size_t i) PKD_LAMBDA {
      return difference(features + i) * sum_in_pairs(features, [&](size_t j) PKD_LAMBDA {
               return difference(features + j) * matrix[i * features + j];
             });
    });
    return simd::max(decltype(total){}, total);  // underflow can leave it negative
  }

  // A bound on that, given one on each gap(axis). at(axis) is at least the coordinate of every
  // point on one side. `sign` is -1 for a lower bound, and 1 for an upper one.
  //
  // A whitened distance is off by at most the drift, and by the error in proportion to them both.
  template <class Gap, class At>
  PKD_INLINE auto bound(const Gap& gap, const At& at, double sign) const {
    using V = decltype(gap(0));
    V squares{};
    for (size_t axis = 0; axis < features; ++axis) squares += gap(axis) * gap(axis);
    using simd::sqrt, std::sqrt;
    const V whitened = sqrt(simd::max(squares + sign * kLeastNormal, V{}));
    const auto drift = at(2 * features) * (1 + 2 * error);
    const V distance = simd::max(whitened * (1 + sign * 2 * error) + sign * drift, V{});
    return distance * distance;
  }

  size_t features;
  std::vector<double> matrix;  // the inverse covariance of the scaled columns, row by row
  double error;  // of a squared distance, in proportion to it and apart from the drift; below 1/4
};

}  // namespace pkd
