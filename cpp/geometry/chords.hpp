// Cosine distances and great circles, for points that are stored as unit vectors.
//
// Both grow with the chord between two vectors. So any Euclidean search ranks the points rightly,
// and only radii and the reported distances need converting.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>

#include "geometry/angle.hpp"
#include "geometry/metric.hpp"

namespace pkd {

class Chords {
 public:
  // With kPlain the points are no unit vectors, and nothing is converted.
  enum class Kind : uint8_t { kPlain, kCosine, kArc };

  Chords() = default;
  // `dims` is that of the points before they were made unit vectors.
  Chords(Kind kind, size_t dims)
      : kind_(kind),
        least_right_angle_(std::numbers::sqrt2 * (1 - double(dims + 4) * kEpsilon)),
        most_right_angle_(std::numbers::sqrt2 * (1 + double(dims + 4) * kEpsilon)) {}

  [[nodiscard]] Kind kind() const { return kind_; }

  [[nodiscard]] double distance(double chord) const {
    if (kind_ == Kind::kPlain) return chord;
    if (kind_ == Kind::kArc) return angle::from_chord(chord);
    const double half = simd::min(1, chord / 2);
    return least_right_angle_ <= chord && chord <= most_right_angle_ ? 1 : 2 * (half * half);
  }

  // The longest chord whose distance is at most the radius; -1 for a negative radius.
  [[nodiscard]] double reach(double radius) const {
    constexpr double kBeyondAnyChord = 4;
    if (kind_ == Kind::kPlain) return radius;
    return radius >= distance(2) ? kBeyondAnyChord : reduce_radius(AsMetric{*this}, radius);
  }

 private:
  // For reduce_radius(), with the chord as the reduced distance.
  struct AsMetric {
    [[nodiscard]] double root(double chord) const { return chords.distance(chord); }
    [[nodiscard]] double reduce(double distance) const {
      return chords.kind_ == Kind::kArc ? angle::to_chord(distance) : std::sqrt(2 * distance);
    }

    const Chords& chords;
  };

  Kind kind_ = Kind::kPlain;
  // The chords that rounding can give two perpendicular vectors. All have cosine distance 1.
  double least_right_angle_ = 0;
  double most_right_angle_ = 0;
};

}  // namespace pkd
