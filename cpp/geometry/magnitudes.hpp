// How near to zero some coordinates come. Two distinct float64s differ by at least 2^-53 of the
// larger, so this says how small a difference between them can be.
#pragma once

#include <algorithm>
#include <atomic>

#include "base/columns.hpp"

namespace pkd {

struct Magnitudes {
  void include(Magnitudes other) {
    least = std::min(least, other.least);
    finest = std::min(finest, other.finest);
  }

  double least = kInfinity;   // absolute value
  double finest = kInfinity;  // the same, of those that are not zero
};

// A lower bound on the `finest` of an index's coordinates, which may not be known until it is
// needed. Queries that run side by side may each find it.
class FinestCoordinate {
 public:
  template <class Find>
  double get(const Find& find) const {
    double known = value_.load(std::memory_order_relaxed);
    if (known == kUnknown) value_.store(known = find(), std::memory_order_relaxed);
    return known;
  }

  [[nodiscard]] bool is_known() const { return value_.load(std::memory_order_relaxed) != kUnknown; }

  void set(double finest) { value_.store(finest, std::memory_order_relaxed); }
  // An unknown bound stays unknown.
  void include(double finest) { set(std::min(value_.load(std::memory_order_relaxed), finest)); }

 private:
  static constexpr double kUnknown = -1;

  mutable std::atomic<double> value_{kUnknown};
};

}  // namespace pkd
