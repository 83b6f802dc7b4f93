// Any p, weights, periodic axes and the Mahalanobis distance. metric.hpp describes the members.
//
// The branches are the same for a whole call, so they predict well.
#pragma once

#include <cfloat>
#include <cmath>
#include <span>

#include "base/powers.hpp"
#include "geometry/norm.hpp"

namespace pkd::inline PKD_ISA {

class Minkowski {
 public:
  static constexpr size_t kDims = 0;

  // `period` is empty, or has one length an axis: infinite for those that do not wrap. With
  // `as_euclidean`, squares in open space are added in Euclidean's order, and not one by one.
  Minkowski(size_t dims, Norm norm, std::span<const double> period, bool as_euclidean = false)
      : dims_(dims),
        p_(norm.p),
        period_(period.empty() ? nullptr : period.data()),
        weights_(norm.weights),
        mahalanobis_(norm.mahalanobis),
        kind_(
            kind_of(norm, (as_euclidean || norm.rescales) && !period_ && dims >= kLeastReordered)),
        rescales_(norm.rescales),
        monotonic_(!mahalanobis_ && (!rescales_ || (p_ == 2 && !weights_))),
        costly_(norm.needs_pow() || !monotonic_) {
    if (rescales_) {
      // Taking a root by pow errs by up to some hundred roundings, and a sum by one for each term.
      margin_ = 1 + 4 * double(1024 + dims) * DBL_EPSILON;
      least_full_sum_ = norm.least_full_sum(dims);
      slack_ = PowerSlack(std::pow(double(dims), 1 / p_) * margin_ * margin_);
    } else if (kind_ == Kind::kPowers) {
      margin_ = 1 + 4 * DBL_EPSILON / std::min(p_, 1.0);  // pow is not correctly rounded
      slack_ = PowerSlack(p_, dims);
    }
  }

  [[nodiscard]] size_t dims() const { return dims_; }
  [[nodiscard]] double period(size_t axis) const { return period_ ? period_[axis] : kInfinity; }
  // Null for any other distance. It needs the signs of the differences, so fold() cannot give it.
  [[nodiscard]] const Mahalanobis* mahalanobis() const { return mahalanobis_; }
  // Whether a greater gap on one axis never gives a smaller distance, even by rounding.
  [[nodiscard]] bool is_monotonic() const { return monotonic_; }

  // If the norm rescales, the reduced distance is the distance itself.
  template <class Gap>
  PKD_INLINE auto fold(const Gap& gap) const {
    decltype(gap(0)) total{};
    if (kind_ == Kind::kSquares) {
      for (size_t axis = 0; axis < dims_; ++axis) total += gap(axis) * gap(axis);
    } else if (kind_ == Kind::kSum) {
      for (size_t axis = 0; axis < dims_; ++axis) total += gap(axis);
    } else if (kind_ == Kind::kMax) {
      for (size_t axis = 0; axis < dims_; ++axis) total = simd::max(total, gap(axis));
    } else if (kind_ == Kind::kEuclidean) {
      decltype(gap(0)) parts[4]{};
      size_t axis = 0;
      for (; axis < dims_ / 4 * 4; ++axis) parts[axis % 4] += gap(axis) * gap(axis);
      total = parts[0] + parts[1] + parts[2] + parts[3];
      for (; axis < dims_; ++axis) total += gap(axis) * gap(axis);
    } else if (kind_ == Kind::kVariances) {
      total = sum_in_pairs(dims_,
                           [&](size_t axis) PKD_LAMBDA { return standardized(gap(axis), axis); });
    } else {
      for (size_t axis = 0; axis < dims_; ++axis) total += term(gap(axis), axis);
    }
    if (rescales_) [[unlikely]]
      return distance_from_sum(total, gap);
    return total;
  }

  // Whether fold_below() is an estimate. It then takes a dozen points in the time that measuring
  // takes for one.
  [[nodiscard]] bool costly() const { return costly_; }
  template <class Gap, class At>
  PKD_INLINE auto fold_below(const Gap& gap, const At& at) const {
    if (!costly()) return fold(gap);
    if (mahalanobis_) return mahalanobis_->bound(gap, at, -1);
    decltype(gap(0)) total{};
    decltype(gap(0)) longest{};
    for (size_t axis = 0; axis < dims_; ++axis) {
      const auto one = gap(axis);
      total += term_below(one, axis);
      longest = simd::max(longest, length(one, axis));
    }
    return rescales_ ? simd::max(longest, power_below(total, 1 / p_)) / margin_ : total;
  }
  template <class Gap, class At>
  PKD_INLINE auto fold_above(const Gap& gap, const At& at) const {
    return mahalanobis_ ? mahalanobis_->bound(gap, at, 1) : fold(gap);
  }
  // How far those estimates may be off. That is known only for a plain power.
  [[nodiscard]] const PowerSlack* slack() const {
    return weights_ || mahalanobis_ ? nullptr : &slack_;
  }

  template <class V>
  PKD_INLINE V wrap(V difference, size_t axis) const {
    const V plain = simd::abs(difference);
    return period_ ? simd::min(period_[axis] - plain, plain) : plain;
  }
  template <class V>
  [[nodiscard]] V least(V near, V far, size_t axis) const {
    near = simd::abs(near);
    return period_ ? simd::min(period_[axis] - far, near) : near;
  }
  template <class V>
  [[nodiscard]] V greatest(V near, V far, size_t axis) const {
    const V most = period_ ? simd::min(period_[axis] - simd::abs(near), far) : far;
    return costly() ? most * margin_ : most;
  }

  [[nodiscard]] double across(double x, double split, size_t axis) const {
    double gap = std::fabs(x - split);
    if (period_ && period_[axis] != kInfinity) {
      gap = simd::min(gap, period_[axis] - (x < split ? period_[axis] - x : x));
    }
    if (mahalanobis_) return 0;
    if (rescales_) return length(gap, axis) / margin_;
    if (kind_ == Kind::kVariances) return standardized(gap, axis);
    return costly() ? term_below(gap, axis) : weights_ ? term(gap, axis) : reduce(gap);
  }

  [[nodiscard]] double reduce(double distance) const {
    return rescales_ || p_ == 1 || p_ == kInfinity ? distance : power(distance);
  }
  [[nodiscard]] double root(double reduced) const {
    return rescales_ || p_ == 1 || p_ == kInfinity ? reduced : root_of_sum(reduced);
  }
  void roots(double* reduced, size_t n) const {
    for (size_t i = 0; i < n; ++i) reduced[i] = root(reduced[i]);
  }
  [[nodiscard]] double tied(double reduced) const {
    return kind_ == Kind::kMax ? reduced : reduced * (1 + 4 * std::max(p_, 1.0) * DBL_EPSILON);
  }

 private:
  static constexpr size_t kLeastReordered = 8;  // axes; Euclidean adds fewer one by one too

  // kWeighted has p = 1 or p = 2. kPowers has any other finite p, with or without weights.
  enum class Kind : uint8_t { kSum, kSquares, kEuclidean, kMax, kPowers, kWeighted, kVariances };

  static Kind kind_of(Norm norm, bool as_euclidean) {
    if (norm.needs_pow()) return Kind::kPowers;
    if (norm.weights) return norm.divides ? Kind::kVariances : Kind::kWeighted;
    if (norm.p == 2) return as_euclidean ? Kind::kEuclidean : Kind::kSquares;
    return norm.p == 1 ? Kind::kSum : Kind::kMax;
  }

  [[nodiscard]] double power(double x) const { return p_ == 2 ? x * x : std::pow(x, p_); }
  [[nodiscard, gnu::noinline]] simd::Doubles power(simd::Doubles x) const {
    for (size_t lane = 0; lane < simd::kLanes; ++lane) x[lane] = power(x[lane]);
    return x;
  }
  [[nodiscard]] double root_of_sum(double sum) const {
    return p_ == 2 ? std::sqrt(sum) : std::pow(sum, 1 / p_);
  }

  // How far apart two points are that differ by this gap alone.
  template <class V>
  [[nodiscard]] PKD_INLINE V length(V gap, size_t axis) const {
    return weights_ ? gap * weights_[axis].effect : gap;
  }

  // A sum that is out of range is taken again in another unit. For plain squares that is a power of
  // two, which rounds nothing. Higher powers need the longest gap itself.
  template <class V, class Gap>
  [[nodiscard]] PKD_INLINE V distance_from_sum(V sum, const Gap& gap) const {
    V unit{};
    V in_units{};
    if (!is_in_range(sum)) {
      if (monotonic_) unit = sum < 1 ? V{} + 0x1p-600 : V{} + 0x1p600;
      for (size_t axis = 0; axis < dims_ && !monotonic_; ++axis)
        unit = simd::max(length(gap(axis), axis), unit);
      for (size_t axis = 0; axis < dims_; ++axis) in_units += power(length(gap(axis), axis) / unit);
    }
    return root_of_either(sum, unit, in_units);
  }
  [[nodiscard]] bool is_in_range(double sum) const {
    return least_full_sum_ <= sum && sum <= DBL_MAX;
  }
  [[nodiscard]] bool is_in_range(simd::Doubles sums) const {
    return !simd::bits(~((least_full_sum_ <= sums) & (sums <= DBL_MAX)));
  }
  [[nodiscard, gnu::noinline]] double root_of_either(double sum, double unit,
                                                     double in_units) const {
    if (is_in_range(sum)) return root_of_sum(sum);
    if (unit == 0 || unit == kInfinity) return unit;
    const double found = unit * root_of_sum(in_units);
    if (!monotonic_) return found;
    // Rounding must not take it past a distance whose sum is in range.
    return sum < 1 ? simd::min(std::sqrt(DBL_MIN), found) : simd::max(std::sqrt(DBL_MAX), found);
  }
  [[nodiscard, gnu::noinline]] simd::Doubles root_of_either(simd::Doubles sums, simd::Doubles units,
                                                            simd::Doubles in_units) const {
    if (p_ == 2 && is_in_range(sums)) return simd::sqrt(sums);
    for (size_t lane = 0; lane < simd::kLanes; ++lane)
      sums[lane] = root_of_either(sums[lane], units[lane], in_units[lane]);
    return sums;
  }

  // These give one axis's part of the sum, with the operations of SciPy's cdist.
  template <class V>
  [[nodiscard]] PKD_INLINE V term(V gap, size_t axis) const {
    if (!weights_) return power(gap);
    gap *= weights_[axis].unscale;
    return (kind_ == Kind::kPowers ? power(gap)
            : p_ == 2              ? gap * gap
                                   : gap) *
           weights_[axis].weight;
  }
  template <class V>
  [[nodiscard]] PKD_INLINE V term_below(V gap, size_t axis) const {
    if (weights_ && !rescales_)
      return power_below(gap * weights_[axis].unscale, p_) * weights_[axis].weight;
    gap = length(gap, axis);
    return p_ == 2 ? gap * gap : power_below(gap, p_);
  }
  template <class V>
  [[nodiscard]] PKD_INLINE V standardized(V gap, size_t axis) const {
    gap *= weights_[axis].unscale;
    return gap * gap / weights_[axis].weight;
  }

  size_t dims_;
  double p_;
  const double* period_;
  const AxisWeight* weights_;
  const Mahalanobis* mahalanobis_;
  Kind kind_;
  bool rescales_;
  bool monotonic_;
  bool costly_;
  double margin_ = 1;  // the factor by which a bound allows for rounding
  double least_full_sum_ = 0;
  PowerSlack slack_;
};

}  // namespace pkd::inline PKD_ISA
