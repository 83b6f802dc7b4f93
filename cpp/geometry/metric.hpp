// Minkowski distances. Searches compare *reduced* distances (squared, for p = 2) and take roots
// only of what they report.
//
// Points and boxes go through the same fold, and rounding is monotonic, so the distance to a box
// never exceeds the computed distance of a point in it. Updating a bound axis by axis would be
// cheaper, and would lose that.
#pragma once

#include <bit>
#include <cmath>
#include <span>
#include <stdexcept>

#include "geometry/box.hpp"
#include "geometry/extended_minkowski.hpp"

namespace pkd::inline PKD_ISA {

// D is the dimension, or 0 if it is known only at run time.
template <size_t D>
class Euclidean {
 public:
  static constexpr size_t kDims = D;

  explicit Euclidean(size_t dims) : dims_(dims) {}

  [[nodiscard]] size_t dims() const { return D ? D : dims_; }

  // Combines the differences gap(axis), for one point or a vector of them. Four partial sums,
  // added in this order, give SciPy's bits.
  template <class Gap>
  PKD_INLINE auto fold(const Gap& gap) const {
    const auto square = [&](size_t axis) {
      const auto x = gap(axis);
      return x * x;
    };
    auto sum = square(0);
    size_t axis = 1;
    if (dims() >= 4) {
      auto second = square(1);
      auto third = square(2);
      auto fourth = square(3);
      for (axis = 4; axis + 4 <= dims(); axis += 4) {
        sum += square(axis);
        second += square(axis + 1);
        third += square(axis + 2);
        fourth += square(axis + 3);
      }
      sum = sum + second + third + fourth;
    }
    for (; axis < dims(); ++axis) sum += square(axis);
    return sum;
  }

  // The same or a little less, and a little more, for bounds. at(axis) is at least the coordinate
  // of every point on one side of the gaps.
  template <class Gap, class At>
  PKD_INLINE auto fold_below(const Gap& gap, const At& /*at*/) const {
    return fold(gap);
  }
  template <class Gap, class At>
  PKD_INLINE auto fold_above(const Gap& gap, const At& /*at*/) const {
    return fold(gap);
  }

  template <class V>
  PKD_INLINE V wrap(V difference, size_t /*axis*/) const {
    return difference;
  }
  // The least and greatest wrapped difference, given the range of the plain one.
  template <class V>
  static V least(V near, V /*far*/, size_t /*axis*/) {
    return near;
  }
  template <class V>
  static V greatest(V /*near*/, V far, size_t /*axis*/) {
    return far;
  }

  // A lower bound for everything on the other side of a split plane from x.
  static double across(double x, double split, size_t /*axis*/) { return reduce(x - split); }

  static double reduce(double distance) { return distance * distance; }
  static double root(double reduced) { return std::sqrt(reduced); }
  // In place; rounds n up to whole vectors.
  static void roots(double* reduced, size_t n) {
    for (size_t i = 0; i < n; i += simd::kLanes) {
      simd::store(reduced + i, simd::sqrt(simd::load(reduced + i)));
    }
  }
  // Reduced distances up to this may share its root, and so tie with it.
  static double tied(double reduced) { return reduced * (1 + 4 * kEpsilon); }

 private:
  size_t dims_;
};

// Calls f with the fastest metric that fits.
template <class F>
auto with_metric(size_t dims, Norm norm, std::span<const double> period, const F& f) {
  if (!norm.is_euclidean() || !period.empty()) return f(Minkowski(dims, norm, period));
  if (dims == 2) return f(Euclidean<2>(dims));
  if (dims == 3) return f(Euclidean<3>(dims));
  return f(Euclidean<0>(dims));
}

// The reduced distance between x(axis) and query(axis), either of which may be a vector of points.
// The kernels that call this have chosen their folds already; see with_folds().
template <class Metric, class Point, class Query>
PKD_INLINE auto measure(const Metric& metric, const Point& x, const Query& query) {
  if constexpr (std::is_same_v<Metric, ExtendedMinkowski>) {
    if (const Mahalanobis* form = metric.mahalanobis())
      return form->measure([&](size_t d) PKD_LAMBDA { return x(d) - query(d); });
  }
  return metric.fold([&](size_t d) PKD_LAMBDA { return metric.wrap(x(d) - query(d), d); });
}

template <class Metric>
PKD_INLINE double distance(const Metric& metric, const double* a, const double* b) {
  return with_folds(metric, [=](const auto& m) PKD_LAMBDA {
    return measure(m, [&](size_t d) { return a[d]; }, [&](size_t d) { return b[d]; });
  });
}

// The difference of least size between x and [lo, hi]; its sign has no meaning.
PKD_INLINE double near_gap(double x, Box box, size_t d) {
  return simd::min(simd::max(x, box.lo[d]), box.hi[d]) - x;
}
PKD_INLINE double near_gap(Box a, Box b, size_t d) {
  const double x = simd::min(simd::max(b.lo[d], a.lo[d]), a.hi[d]);
  return near_gap(x, b, d);
}
PKD_INLINE double far_gap(Box a, Box b, size_t d) {
  return simd::max(a.hi[d] - b.lo[d], b.hi[d] - a.lo[d]);
}

// Bounds on the reduced distance between what two boxes hold. Neither may be empty.
template <class Metric>
PKD_INLINE double min_distance(const Metric& metric, Box a, Box b) {
  return with_folds(metric, [=](const auto& m) PKD_LAMBDA {
    return m.fold_below([&](size_t d) { return m.least(near_gap(a, b, d), far_gap(a, b, d), d); },
                        [&](size_t d) { return a.hi[d]; });
  });
}

template <class Metric>
PKD_INLINE double max_distance(const Metric& metric, Box a, Box b) {
  return with_folds(metric, [=](const auto& m) PKD_LAMBDA {
    return m.fold_above(
        [&](size_t d) { return m.greatest(near_gap(a, b, d), far_gap(a, b, d), d); },
        [&](size_t d) { return a.hi[d]; });
  });
}

template <class Metric>
PKD_INLINE double min_distance(const Metric& metric, const double* point, Box box) {
  return with_folds(metric, [=](const auto& m) PKD_LAMBDA {
    return m.fold_below(
        [&](size_t d) {
          return m.least(near_gap(point[d], box, d), far_gap({point, point}, box, d), d);
        },
        [&](size_t d) { return point[d]; });
  });
}

// The same without any estimate if the metric allows, so that it equals the distance of a point on
// the box's near side.
template <class Metric>
PKD_INLINE double exact_min_distance(const Metric& metric, const double* point, Box box) {
  if constexpr (std::is_same_v<Metric, Minkowski>) {
    if (!metric.is_extended()) {
      return metric.fold([&](size_t d) {
        return metric.least(near_gap(point[d], box, d), far_gap({point, point}, box, d), d);
      });
    }
  }
  return min_distance(metric, point, box);
}

// The same for a vector of points, where x(axis) gives their coordinates.
template <class Metric, class Coordinates>
PKD_INLINE simd::Doubles min_distances(const Metric& metric, const Coordinates& x, Box box) {
  return with_folds(metric, [=](const auto& m) PKD_LAMBDA {
    const auto gap = [&](size_t d) PKD_LAMBDA {
      const simd::Doubles at = x(d);
      const simd::Doubles lo = simd::splat(box.lo[d]);
      const simd::Doubles hi = simd::splat(box.hi[d]);
      return m.least(simd::min(simd::max(at, lo), hi) - at, simd::max(at - lo, hi - at), d);
    };
    return m.fold_below(gap, x);
  });
}

template <class Metric, class Coordinates>
PKD_INLINE simd::Doubles max_distances(const Metric& metric, const Coordinates& x, Box box) {
  return with_folds(metric, [=](const auto& m) PKD_LAMBDA {
    const auto gap = [&](size_t d) PKD_LAMBDA {
      const simd::Doubles at = x(d);
      const simd::Doubles lo = simd::splat(box.lo[d]);
      const simd::Doubles hi = simd::splat(box.hi[d]);
      return m.greatest(simd::min(simd::max(at, lo), hi) - at, simd::max(at - lo, hi - at), d);
    };
    return m.fold_above(gap, x);
  });
}

// In many dimensions the axes go in the lanes, each lane being one of the fold's four partial sums.
// This folds `Count` points side by side, which hides the latency of an addition. gap(i, axis,
// load) is a difference of point i, where load(pointer) reads one coordinate or a vector of them.
template <size_t Count, class Gap>
PKD_INLINE void fold_along_axes(size_t dims, const Gap& gap, double* sums) {
  constexpr size_t kVectors = 4 / simd::kQuadLanes;
  simd::Quad partial[Count][kVectors]{};
  size_t axis = 0;
  for (; axis + 4 <= dims; axis += 4) {
    unrolled<Count * kVectors>([&](auto at) PKD_LAMBDA {
      const simd::Quad x = gap(at / kVectors, axis + at % kVectors * simd::kQuadLanes,
                               [](const double* from) PKD_LAMBDA { return simd::load_quad(from); });
      partial[at / kVectors][at % kVectors] += x * x;
    });
  }
  unrolled<Count>([&](auto i) PKD_LAMBDA {
    double sum = 0;
    for (size_t lane = 0; lane < 4; ++lane)
      sum += partial[i][lane / simd::kQuadLanes][lane % simd::kQuadLanes];
    for (size_t rest = axis; rest < dims; ++rest)
      sum += Euclidean<0>::reduce(gap(i, rest, [](const double* from) { return *from; }));
    sums[i] = sum;
  });
}

PKD_INLINE double min_distance(const Euclidean<0>& metric, const double* point, Box box) {
  const auto gap = [&](size_t /*i*/, size_t d, const auto& load) PKD_LAMBDA {
    const auto x = load(point + d);
    return simd::min(simd::max(x, load(box.lo + d)), load(box.hi + d)) - x;
  };
  double sum = 0;
  fold_along_axes<1>(metric.dims(), gap, &sum);
  return sum;
}

// The reduced distances from a query to `Count` points that lie in rows.
template <size_t Count, class Metric>
PKD_INLINE void measure_rows(const Metric& metric, const double* query, const double* const* rows,
                             double* distances) {
  if constexpr (std::is_same_v<Metric, Euclidean<0>>) {
    const auto gap = [&](size_t i, size_t d, const auto& load)
                         PKD_LAMBDA { return load(rows[i] + d) - load(query + d); };
    fold_along_axes<Count>(metric.dims(), gap, distances);
  } else {
    for (size_t i = 0; i < Count; ++i) distances[i] = distance(metric, rows[i], query);
  }
}

// The greatest finite reduced distance whose root is <= radius, or -1 if there is none. Comparing
// with it decides "within the radius" exactly as comparing the reported distance would.
template <class Metric>
[[gnu::noinline]] double reduce_radius(const Metric& metric, double radius) {
  if (!(radius >= 0)) return -1;
  if (radius == kInfinity) return kLargest;
  constexpr auto kTop = std::bit_cast<int64_t>(kLargest);
  const auto within = [&](int64_t bits) {
    return bits <= 0 || (bits <= kTop && metric.root(std::bit_cast<double>(bits)) <= radius);
  };
  // Gallop out from the estimate over bit patterns, then bisect.
  auto low = std::bit_cast<int64_t>(std::min(metric.reduce(std::fabs(radius)), kLargest));
  int64_t high = low + 1;
  for (int64_t step = 1; !within(low); step *= 2)
    high = std::exchange(low, low - std::min(step, low));
  for (int64_t step = 1; within(high); step *= 2) {
    low = std::exchange(high, high + std::min(step, kTop + 1 - high));
  }
  while (high - low > 1) {
    const int64_t middle = low + (high - low) / 2;
    (within(middle) ? low : high) = middle;
  }
  return std::bit_cast<double>(low);
}

// The same for an exclusive bound.
template <class Metric>
double reduce_exclusive(const Metric& metric, double bound) {
  return bound == kInfinity ? kLargest : reduce_radius(metric, std::nextafter(bound, -kInfinity));
}

// A search out to `bound` misses points whose reduced distance overflows. That is right for any
// bound that did not itself overflow, and an error otherwise.
template <class Metric>
[[gnu::noinline]] void require_no_overflow(const Metric& metric, double bound, Box a, Box b) {
  if (bound < kLargest || max_distance(metric, a, b) <= kLargest) return;
  throw std::invalid_argument(
      "floating-point overflow: the distance to the far corner of the box around the points, "
      "raised to the power p, exceeds the range of float64; rescale the coordinates, or use "
      "p=np.inf in place of "
      "a large p");
}

// The image of x in [0, period], for a finite period.
inline double wrap_into(double x, double period) {
  return period == kInfinity || (x >= 0 && x < period)
             ? x
             : std::clamp(x - std::floor(x / period) * period, 0.0, period);
}

}  // namespace pkd::inline PKD_ISA
