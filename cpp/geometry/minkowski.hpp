// Any p, weights and periodic axes. metric.hpp describes the members.
//
// The branches are the same for a whole call, so they predict well. But each is inlined into every
// search, so the rare distances are measured by ExtendedMinkowski, out of line.
#pragma once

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
        kind_(kind_of(norm)),
        rescales_(norm.rescales),
        in_fours_((as_euclidean || rescales_) && kind_ == Kind::kSquares && !period_ && dims >= 8),
        extended_(rescales_ || in_fours_ || mahalanobis_) {
    if (rescales_) {
      // Taking a root by pow errs by up to some hundred roundings, and a sum by one for each term.
      margin_ = 1 + 4 * double(1024 + dims) * kEpsilon;
      least_full_sum_ = norm.least_full_sum(dims);
      slack_ = PowerSlack(std::pow(double(dims), 1 / p_) * margin_ * margin_);
    } else if (costly()) {
      margin_ = 1 + 4 * kEpsilon / std::min(p_, 1.0);  // pow is not correctly rounded
      slack_ = PowerSlack(p_, dims);
    }
  }

  [[nodiscard]] size_t dims() const { return dims_; }
  [[nodiscard]] bool is_periodic() const { return period_; }
  [[nodiscard]] double period(size_t axis) const { return period_ ? period_[axis] : kInfinity; }
  // Whether the folds must be those of ExtendedMinkowski. The other members serve in either case.
  [[nodiscard]] bool is_extended() const { return extended_; }

  template <class Gap>
  PKD_INLINE auto fold(const Gap& gap) const {
    decltype(gap(0)) total{};
    if (kind_ == Kind::kSquares) {
      for (size_t axis = 0; axis < dims_; ++axis) total += gap(axis) * gap(axis);
    } else if (kind_ == Kind::kSum) {
      for (size_t axis = 0; axis < dims_; ++axis) total += gap(axis);
    } else if (kind_ == Kind::kMax) {
      for (size_t axis = 0; axis < dims_; ++axis) total = simd::max(total, gap(axis));
    } else if (kind_ == Kind::kVariances) {
      total = sum_in_pairs(dims_,
                           [&](size_t axis) PKD_LAMBDA { return standardized(gap(axis), axis); });
    } else {
      for (size_t axis = 0; axis < dims_; ++axis) total += term(gap(axis), axis);
    }
    return total;
  }

  // Whether fold_below() estimates the powers. It then takes a dozen points in the time that fold()
  // takes for one.
  [[nodiscard]] bool costly() const { return kind_ == Kind::kPowers; }
  template <class Gap, class At>
  PKD_INLINE auto fold_below(const Gap& gap, const At& /*at*/) const {
    if (!costly()) return fold(gap);
    decltype(gap(0)) total{};
    for (size_t axis = 0; axis < dims_; ++axis) total += term_below(gap(axis), axis);
    return total;
  }
  template <class Gap, class At>
  PKD_INLINE auto fold_above(const Gap& gap, const At& /*at*/) const {
    return fold(gap);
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

  [[nodiscard]] PKD_INLINE double across(double x, double split, size_t axis) const {
    double gap = std::fabs(x - split);
    if (period_ && period_[axis] != kInfinity) {
      gap = simd::min(gap, period_[axis] - (x < split ? period_[axis] - x : x));
    }
    if (extended_) [[unlikely]]
      return extended_across(gap, axis);
    if (kind_ == Kind::kVariances) return standardized(gap, axis);
    return costly() ? term_below(gap, axis) : weights_ ? term(gap, axis) : reduce(gap);
  }

  // If the norm rescales, the reduced distance is the distance itself.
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
    return kind_ == Kind::kMax ? reduced : reduced * (1 + 4 * std::max(p_, 1.0) * kEpsilon);
  }

 protected:
  // kWeighted has p = 1 or p = 2. kPowers has any other finite p, with or without weights.
  enum class Kind : uint8_t { kSum, kSquares, kMax, kPowers, kWeighted, kVariances };

  static Kind kind_of(Norm norm) {
    if (norm.needs_pow()) return Kind::kPowers;
    if (norm.weights) return norm.divides ? Kind::kVariances : Kind::kWeighted;
    return norm.p == 1 ? Kind::kSum : norm.p == 2 ? Kind::kSquares : Kind::kMax;
  }

  [[nodiscard]] double power(double x) const { return p_ == 2 ? x * x : std::pow(x, p_); }
  [[nodiscard]] PKD_INLINE simd::Doubles power(simd::Doubles x) const { return powers(x, p_); }
  // It is static so that a copy of the metric needs no address, and can stay in registers.
  [[gnu::noinline]] static simd::Doubles powers(simd::Doubles x, double p) {
    for (size_t lane = 0; lane < simd::kLanes; ++lane) x[lane] = std::pow(x[lane], p);
    return x;
  }
  [[nodiscard]] double root_of_sum(double sum) const {
    return p_ == 2 ? std::sqrt(sum) : std::pow(sum, 1 / p_);
  }

  [[nodiscard, gnu::noinline]] double extended_across(double gap, size_t axis) const {
    return mahalanobis_ ? 0 : reduce(length(gap, axis) / margin_);
  }

  // How far apart two points are that differ by this gap alone.
  template <class V>
  [[nodiscard]] PKD_INLINE V length(V gap, size_t axis) const {
    return weights_ ? gap * weights_[axis].effect : gap;
  }

  // These give one axis's part of the sum, with the operations of SciPy's cdist.
  template <class V>
  [[nodiscard]] PKD_INLINE V term(V gap, size_t axis) const {
    if (!weights_) return power(gap);
    gap *= weights_[axis].unscale;
    return (costly() ? power(gap) : p_ == 2 ? gap * gap : gap) * weights_[axis].weight;
  }
  template <class V>
  [[nodiscard]] PKD_INLINE V term_below(V gap, size_t axis) const {
    if (!weights_) return power_below(gap, p_);
    return power_below(gap * weights_[axis].unscale, p_) * weights_[axis].weight;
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
  bool in_fours_;  // in fewer than 8 dimensions, Euclidean too adds the squares one by one
  bool extended_;
  double margin_ = 1;  // the factor by which a bound allows for rounding
  double least_full_sum_ = 0;
  PowerSlack slack_;
};

}  // namespace pkd::inline PKD_ISA
