// Which distance a search measures.
#pragma once

#include <algorithm>
#include <cmath>

#include "geometry/magnitudes.hpp"
#include "geometry/mahalanobis.hpp"

namespace pkd {

// A weight applies to a difference, so that equal differences give equal distances. But a tree
// splits its widest axis, which must be the widest as weighted. So the stored coordinates are
// scaled by a power of two near that effect of the weight, which rounds nothing and is undone
// exactly.
struct AxisWeight {
  double unscale;  // turns a stored difference into the caller's
  double weight;
  double effect;  // of the two together: a stored difference is this long, up to rounding
};

struct Norm {
  Norm(double power = 2) : p(power) {}

  [[nodiscard]] bool is_euclidean() const { return p == 2 && !weights && !is_costly(); }
  // Whether it must call pow for each coordinate.
  [[nodiscard]] bool needs_pow() const { return p != 1 && p != 2 && p != kInfinity; }
  // Whether measuring a point takes several times as long as a sum of squares.
  [[nodiscard]] bool is_costly() const { return needs_pow() || rescales || mahalanobis; }

  // A sum of powers below this may have lost bits to underflow.
  [[nodiscard]] double least_full_sum(size_t dims) const {
    double factor = 1;
    for (size_t d = 0; weights && d < dims; ++d)
      factor = std::max(factor, divides ? 1 / weights[d].weight : weights[d].weight);
    return kLeastNormal * factor;
  }

  // Distances from this up are measured rightly without `rescales`.
  [[nodiscard]] double least_safe_distance(size_t dims) const {
    // Under so small a weight, a power can overflow although the distance is moderate.
    constexpr double kMostUnscale = 0x1p128;
    if (p <= 1 || p == kInfinity || mahalanobis) return 0;
    if (p == 2 && !weights) return 0x1p-510;
    for (size_t d = 0; weights && d < dims; ++d) {
      if (weights[d].unscale > kMostUnscale) return kInfinity;
    }
    return 2 * std::pow(least_full_sum(dims), 1 / p);
  }

  // A coordinate this far from zero is either equal to another, or a safe distance from it.
  [[nodiscard]] double least_safe_coordinate(size_t dims) const {
    return least_safe_distance(dims) * 0x1p53;
  }

  // This norm, which rescales if the queries and the stored points could be too close for it.
  // stored_finest() is asked only if the queries cannot rule that out by themselves.
  template <class Finest>
  [[nodiscard]] Norm guarded(size_t dims, Magnitudes queries, const Finest& stored_finest) const {
    const double safe = least_safe_coordinate(dims);
    Norm norm = *this;
    if (!rescales && queries.least < safe)
      norm.rescales = queries.finest < safe || stored_finest() < safe;
    return norm;
  }
  // The same for points that are searched among themselves.
  [[nodiscard]] Norm guarded(size_t dims, Magnitudes points) const {
    return guarded(dims, points, [&] { return points.finest; });
  }

  double p;
  const AxisWeight* weights = nullptr;       // one for each axis, or null; never with p = inf
  const Mahalanobis* mahalanobis = nullptr;  // only with p = 2, and no weights
  bool divides = false;  // whether the weights are variances, which divide the terms
  // Whether a sum of powers that is out of range is taken again, in another unit. That is slower,
  // and changes no other distance.
  bool rescales = false;
};

}  // namespace pkd
