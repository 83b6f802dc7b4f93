#include "cluster/dbscan/emptiness.hpp"

#include "base/columns.hpp"

namespace pkd {

bool EmptinessCheck::touch_by_wavefront(PlanePoints a, PlanePoints b) {
  const auto parted = [](const double* low, size_t lows, const double* high, size_t highs) {
    return extent(low, lows).second <= extent(high, highs).first;
  };
  if (!parted(a.x, a.size, b.x, b.size) && !parted(b.x, b.size, a.x, a.size)) {
    std::swap(a.x, a.y);
    std::swap(b.x, b.y);
  }
  if (!parted(a.x, a.size, b.x, b.size)) std::swap(a, b);
  const auto sort_along_line = [&](PlanePoints points, std::vector<Point>& sorted) {
    sorted.resize(points.size);
    for (size_t i = 0; i < points.size; ++i) sorted[i] = {points.y[i], points.x[i]};
    std::ranges::sort(sorted);
    sorted.erase(std::unique(sorted.begin(), sorted.end()), sorted.end());
    work += points.size * size_t(std::bit_width(points.size));
  };
  sort_along_line(a, centers_);
  sort_along_line(b, probes_);
  return crosses(centers_, probes_);
}

// The wavefront is the outer edge of the centres' discs. Its arcs come in the order of their
// centres, so finding the arc over the middle probe halves the problem.
//
// Rounding could misplace it, so it is drawn slightly too far out and only nominates: the answer
// always comes from the same squared distance as everywhere else.
bool EmptinessCheck::crosses(std::span<const Point> centers, std::span<const Point> probes) {
  if (probes.empty() || centers.empty()) return false;
  const size_t middle = probes.size() / 2;
  const Point probe = probes[middle];
  const double radius = eps_ * (1 + 1e-5);
  size_t best = 0;
  double furthest = -kInfinity;
  for (size_t i = 0; i < centers.size(); ++i) {
    const double aside = std::fabs(centers[i].along - probe.along);
    // A disc that does not span the probe ranks below all that do, the nearer the better.
    const double past = aside <= radius ? centers[i].across - probe.across +
                                              std::sqrt((radius - aside) * (radius + aside))
                                        : -8 * radius - aside;
    if (past > furthest) {
      furthest = past;
      best = i;
    }
  }
  work += centers.size();
  if (furthest >= 0 &&
      (within(centers[best], probe) ||
       std::ranges::any_of(centers_, [&](Point center) { return within(center, probe); }))) {
    return true;
  }
  return crosses(centers.first(best + 1), probes.first(middle)) ||
         crosses(centers.subspan(best), probes.subspan(middle + 1));
}

bool EmptinessCheck::within(Point a, Point b) const {
  return PlanePoints{&a.along, &a.across, 1}.squared_distance(0, b.along, b.across) <= bound_;
}

}  // namespace pkd
