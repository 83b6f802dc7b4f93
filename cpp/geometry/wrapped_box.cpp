#include "geometry/wrapped_box.hpp"

#include <cmath>
#include <tuple>
#include <utility>

namespace pkd {
namespace {

// It rounds as numpy.mod does, so a point that was wrapped with that stays in any box that held it.
double wrap_side(double x, double length) {
  const double rest = std::fmod(x, length);
  const double wrapped = rest < 0 ? rest + length : rest;
  return wrapped < length ? wrapped : 0;
}

std::pair<double, double> wrap_interval(double lo, double hi, double length) {
  constexpr std::pair kNone{kInfinity, -kInfinity};
  // An infinite side reaches to the edge, and does not take in the points on the opposite one.
  if (length < kInfinity && lo == -kInfinity) lo = 0;
  if (length < kInfinity && hi == kInfinity) hi = std::nextafter(length, 0.0);
  if (lo > hi) return kNone;
  if (length == kInfinity) return {lo, hi};
  const double from = wrap_side(lo, length);
  const double to = wrap_side(hi, length);
  const double edges_crossed = std::round((hi - lo - (to - from)) / length);
  return edges_crossed <= (from > to ? 1 : 0) ? std::pair(from, to) : std::pair(0.0, length);
}

}  // namespace

WrappedBox BoxWrapper::operator()(Box box) {
  double* const lo = corners_.data();
  double* const hi = lo + period_.size();
  for (size_t d = 0; d < period_.size(); ++d)
    std::tie(lo[d], hi[d]) = wrap_interval(box.lo[d], box.hi[d], period_[d]);
  return {lo, hi};
}

}  // namespace pkd
