// Cheap bounds on x^p, from cubics for the logarithm and the exponential.
#pragma once

#include <algorithm>

#include "base/simd.hpp"
#include "base/special_values.hpp"

namespace pkd::inline PKD_ISA {

// The cubics are within 0.0009 of log2(1 + m), and within 0.0003 of 2^f in proportion.
inline constexpr double kCubicError = 0.001;

// At most pow(x, p), for x >= 0 and p > 0.
[[gnu::noinline]] inline simd::Doubles power_below(simd::Doubles x, double p) {
  using simd::Doubles;
  using Bits = uint64_t __attribute__((vector_size(sizeof(Doubles))));
  constexpr double kWhole = 0x1.8p52;  // adding it leaves the nearest integer in the low bits
  const Doubles exponent =
      Doubles(Bits(x) >> 52 | std::bit_cast<uint64_t>(kWhole)) - (kWhole + 1023);
  const Doubles m = Doubles((Bits(x) << 12 >> 12) | std::bit_cast<uint64_t>(1.0)) - 1;
  const Doubles log = exponent - kCubicError + m + m * (1 - m) * (0.4229 - 0.1592 * m);
  const Doubles y = simd::min(p * log, simd::splat(1022.0));
  const Doubles whole = y - 0.5 + kWhole;
  const Doubles f = y - (whole - kWhole);
  const Doubles fraction = 1 - 2 * kCubicError + f * (0.6951 + f * (0.2262 + f * 0.0782));
  const auto normal = (x >= kLeastNormal) & (y > -1020);
  return normal ? fraction * Doubles((Bits(whole) + 1023) << 52) : Doubles{};
}

inline double power_below(double x, double p) { return power_below(simd::splat(x), p)[0]; }

// How far a sum of such lower bounds may fall short.
class PowerSlack {
 public:
  PowerSlack() = default;
  PowerSlack(double p, size_t terms)
      : lost_(double(terms) * std::exp2(-1018 * std::min(p, 1.0))),
        ratio_(std::exp2(2 * kCubicError * p) * (1 + 4 * kCubicError)) {}

  // For other bounds, which are at least the truth divided by this ratio.
  explicit PowerSlack(double ratio) : lost_(kLeastNormal), ratio_(ratio) {}

  // At least the true sum.
  [[nodiscard]] double above(double below) const {
    return below < 0x1p1021 ? (below + lost_) * ratio_ : kInfinity;
  }
  // A sum of lower bounds up to this is truly within the bound.
  [[nodiscard]] double surely_within(double bound) const {
    return std::min(bound, 0x1p1020) / ratio_ - 2 * lost_;
  }

 private:
  double lost_ = 0;  // by taking tiny terms for zero
  double ratio_ = 1;
};

}  // namespace pkd::inline PKD_ISA
