// The angle between two unit vectors, which is their distance on a great circle.
//
// The chord between them and the chord from one to the other's antipode are the legs of a right
// triangle over a diameter. So half the angle has the sine chord / 2, and the tangent
// chord / opposite chord.
//
// Both forms are in use. The sine (chords.hpp) lets every Euclidean search and clustering serve the
// sphere without being compiled again, but cannot tell points near the antipode apart. The tangent
// (sphere.hpp) can, and is compiled only into the searches of a GeoTree.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>

namespace pkd::angle {

inline double from_chord(double chord) { return 2 * std::asin(std::min(chord / 2, 1.0)); }
inline double to_chord(double angle) { return 2 * std::sin(angle / 2); }

inline double from_half_tangent(double tangent) { return 2 * std::atan(tangent); }
inline double to_half_tangent(double angle) {
  return std::tan(std::min(angle, std::numbers::pi) / 2);
}

}  // namespace pkd::angle
