// The unit-spherical emptiness check with line separation (Wang, Gu and Shun), which decides
// whether two cells are joined.
#pragma once

#include "cluster/dbscan/cell_grid.hpp"

namespace pkd {

class EmptinessCheck {
 public:
  explicit EmptinessCheck(double squared_eps) : eps_(std::sqrt(squared_eps)), bound_(squared_eps) {}

  // Whether some point of `a` is within eps of some point of `b`. A line parallel to an axis must
  // part them.
  bool touch(PlanePoints a, PlanePoints b) {
    // Neighbouring cells nearly always touch, and a few pairs show it.
    for (size_t i = 0; i < std::min(a.size, kFew); ++i) {
      if (reaches({b.x, b.y, std::min(b.size, kFew)}, a.x[i], a.y[i])) return true;
    }
    return (a.size > kFew || b.size > kFew) && touch_by_wavefront(a, b);
  }

  [[nodiscard]] bool reaches(PlanePoints points, double x, double y) const {
    for (size_t i = 0; i < points.size; ++i) {
      if (points.squared_distance(i, x, y) <= bound_) return true;
    }
    return false;
  }

  uint64_t work = 0;  // points sorted and arcs compared

 private:
  static constexpr size_t kFew = 16;

  // `across` grows from the first set towards the second.
  struct Point {
    double along;
    double across;
    auto operator<=>(const Point&) const = default;
  };

  bool touch_by_wavefront(PlanePoints a, PlanePoints b);
  bool crosses(std::span<const Point> centers, std::span<const Point> probes);
  [[nodiscard]] bool within(Point a, Point b) const;

  double eps_;
  double bound_;
  std::vector<Point> centers_;
  std::vector<Point> probes_;
};

}  // namespace pkd
