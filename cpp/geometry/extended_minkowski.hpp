// The folds of the distances that few searches need: norms that rescale, the Mahalanobis distance,
// and sums of squares in Euclidean's order.
#pragma once

#include "geometry/minkowski.hpp"

namespace pkd::inline PKD_ISA {

class ExtendedMinkowski : public Minkowski {
 public:
  explicit ExtendedMinkowski(const Minkowski& metric) : Minkowski(metric) {}

  // Null for any other distance. It needs the signs of the differences, so fold() cannot give it.
  [[nodiscard]] const Mahalanobis* mahalanobis() const { return mahalanobis_; }

  template <class Gap>
  PKD_INLINE auto fold(const Gap& gap) const {
    const auto total = in_fours_ ? sum_in_fours(gap) : Minkowski::fold(gap);
    return rescales_ ? distance_from_sum(total, gap) : total;
  }

  // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): searches know the exact type
  [[nodiscard]] bool costly() const { return !is_monotonic(); }
  template <class Gap, class At>
  PKD_INLINE auto fold_below(const Gap& gap, const At& at) const {
    if (!costly()) return fold(gap);
    if (mahalanobis_) return mahalanobis_->bound(gap, at, -1);
    decltype(gap(0)) total{};
    decltype(gap(0)) longest{};
    for (size_t axis = 0; axis < dims_; ++axis) {
      const auto one = length(gap(axis), axis);
      total += power_below(one, p_);
      longest = simd::max(longest, one);
    }
    return simd::max(longest, power_below(total, 1 / p_)) / margin_;
  }
  template <class Gap, class At>
  PKD_INLINE auto fold_above(const Gap& gap, const At& at) const {
    if (mahalanobis_) return mahalanobis_->bound(gap, at, 1);
    return fold(gap) * (costly() ? margin_ : 1);
  }

 private:
  // Whether a greater gap on one axis never gives a smaller distance, even by rounding.
  [[nodiscard]] bool is_monotonic() const {
    return !mahalanobis_ && (!rescales_ || kind_ == Kind::kSquares);
  }

  template <class Gap>
  PKD_INLINE auto sum_in_fours(const Gap& gap) const {
    decltype(gap(0)) parts[4]{};
    size_t axis = 0;
    for (; axis + 4 <= dims_; axis += 4)
      unrolled<4>([&](auto i) PKD_LAMBDA { parts[i] += gap(axis + i) * gap(axis + i); });
    auto total = parts[0] + parts[1] + parts[2] + parts[3];
    for (; axis < dims_; ++axis) total += gap(axis) * gap(axis);
    return total;
  }

  // A sum that is out of range is taken again in another unit. For plain squares that is a power of
  // two, which rounds nothing. Higher powers need the longest gap itself.
  template <class V, class Gap>
  [[nodiscard]] PKD_INLINE V distance_from_sum(V sum, const Gap& gap) const {
    V unit{};
    V in_units{};
    if (!is_in_range(sum)) {
      if (is_monotonic()) unit = sum < 1 ? V{} + 0x1p-600 : V{} + 0x1p600;
      for (size_t axis = 0; axis < dims_ && !is_monotonic(); ++axis)
        unit = simd::max(length(gap(axis), axis), unit);
      for (size_t axis = 0; axis < dims_; ++axis) {
        const V one = length(gap(axis), axis) / unit;
        in_units += p_ == 2 ? one * one : power(one);
      }
    }
    return root_of_either(sum, unit, in_units);
  }
  [[nodiscard]] bool is_in_range(double sum) const {
    return least_full_sum_ <= sum && sum <= kLargest;
  }
  [[nodiscard]] bool is_in_range(simd::Doubles sums) const {
    return !simd::bits(~((least_full_sum_ <= sums) & (sums <= kLargest)));
  }
  [[nodiscard, gnu::noinline]] double root_of_either(double sum, double unit,
                                                     double in_units) const {
    if (is_in_range(sum)) return root_of_sum(sum);
    if (unit == 0 || unit == kInfinity) return unit;
    const double found = unit * root_of_sum(in_units);
    if (!is_monotonic()) return found;
    // Rounding must not take it past a distance whose sum is in range.
    return sum < 1 ? simd::min(std::sqrt(kLeastNormal), found)
                   : simd::max(std::sqrt(kLargest), found);
  }
  [[nodiscard, gnu::noinline]] simd::Doubles root_of_either(simd::Doubles sums, simd::Doubles units,
                                                            simd::Doubles in_units) const {
    if (p_ == 2 && is_in_range(sums)) return simd::sqrt(sums);
    for (size_t lane = 0; lane < simd::kLanes; ++lane)
      sums[lane] = root_of_either(sums[lane], units[lane], in_units[lane]);
    return sums;
  }
};

template <class F>
[[gnu::noinline]] auto call_extended(const Minkowski& metric, F f) {
  return f(ExtendedMinkowski(metric));
}

// Returns f(metric), with whichever class has that metric's folds. f should capture by value, or
// its variables would have to stay in memory for the sake of the rare call.
template <class Metric, class F>
PKD_INLINE auto with_folds(const Metric& metric, const F& f) {
  if constexpr (std::is_same_v<Metric, Minkowski>) {
    if (metric.is_extended()) [[unlikely]]
      return call_extended(metric, f);
  }
  return f(metric);
}

}  // namespace pkd::inline PKD_ISA
