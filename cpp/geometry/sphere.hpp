// Great-circle distances between unit vectors, for GeoTree; see angle.hpp.
//
// The chord stops growing towards the antipode, where it would neither tell points apart nor prune.
// So the reduced distance is the chord's square over that of the chord to the antipode: the squared
// tangent of half the angle, which is precise at both ends.
#pragma once

#include "geometry/angle.hpp"
#include "geometry/metric.hpp"

namespace pkd::inline PKD_ISA {

class Sphere : public Euclidean<3> {
 public:
  explicit Sphere(double radius) : Euclidean(3), radius_(radius) {}

  template <class V>
  PKD_INLINE static V ratio(V near, V opposite) {
    return kScale * near / (opposite + kAtAntipode);
  }

  [[nodiscard]] double reduce(double distance) const {
    const double tangent = angle::to_half_tangent(distance / radius_);
    return kScale * tangent * tangent;
  }
  [[nodiscard]] double root(double reduced) const {
    return angle::from_half_tangent(std::sqrt(reduced / kScale)) * radius_;
  }
  void roots(double* reduced, size_t n) const {
    for (size_t i = 0; i < n; ++i) reduced[i] = root(reduced[i]);
  }
  // Towards the antipode, one step of the angle spans ever more of the tangent.
  static double tied(double reduced) {
    const double spread = 32 * kEpsilon * (1 + std::sqrt(reduced));
    return spread < 0.25 ? reduced * (1 + spread) : kInfinity;
  }

 private:
  // Above any squared chord, so that a squared gap on one axis is a lower bound here too.
  static constexpr double kScale = 4.001;
  static constexpr double kAtAntipode = 1e-300;  // keeps the ratio finite

  double radius_;
};

template <class Point, class Query>
PKD_INLINE auto measure(const Sphere& sphere, const Point& x, const Query& query) {
  return Sphere::ratio(sphere.fold([&](size_t d) PKD_LAMBDA { return x(d) - query(d); }),
                       sphere.fold([&](size_t d) PKD_LAMBDA { return x(d) + query(d); }));
}

// A bound takes the nearest that the box comes to a point over the farthest from its antipode, or
// the other way round.
template <class Coordinates>
PKD_INLINE simd::Doubles min_distances(const Sphere& /*sphere*/, const Coordinates& x, Box box) {
  const Euclidean<3> space(3);
  return Sphere::ratio(min_distances(space, x, box),
                       max_distances(space, [&](size_t d) PKD_LAMBDA { return -x(d); }, box));
}

template <class Coordinates>
PKD_INLINE simd::Doubles max_distances(const Sphere& /*sphere*/, const Coordinates& x, Box box) {
  const Euclidean<3> space(3);
  return Sphere::ratio(max_distances(space, x, box),
                       min_distances(space, [&](size_t d) PKD_LAMBDA { return -x(d); }, box));
}

PKD_INLINE double min_distance(const Sphere& /*sphere*/, const double* x, Box box) {
  const Euclidean<3> space(3);
  const double antipode[3] = {-x[0], -x[1], -x[2]};
  return Sphere::ratio(min_distance(space, x, box), max_distance(space, {antipode, antipode}, box));
}

PKD_INLINE double max_distance(const Sphere& /*sphere*/, Box a, Box b) {
  const Euclidean<3> space(3);
  const double lo[3] = {-a.hi[0], -a.hi[1], -a.hi[2]};
  const double hi[3] = {-a.lo[0], -a.lo[1], -a.lo[2]};
  return Sphere::ratio(max_distance(space, a, b), min_distance(space, Box{lo, hi}, b));
}

}  // namespace pkd::inline PKD_ISA
