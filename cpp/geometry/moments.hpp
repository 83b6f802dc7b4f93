// The mean and covariance of a stream of points, in a fixed amount of memory.
//
// Sums of squares taken about the origin would cancel at map coordinates. So each point is held as
// its offset from the first one, each batch is summed about its own mean, and batches are combined
// by the formula of Chan, Golub and LeVeque. The last bits depend on the order of the points.
//
// While all the offsets are tiny they are held in a tiny unit, so that no product underflows.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>

#include "base/simd.hpp"

namespace pkd {

// A point in two dimensions has 0 for its third coordinate.
using Point3 = std::array<double, 3>;

// A symmetric matrix, of which only the entries [i][j] with i <= j are used.
using Symmetric3 = std::array<Point3, 3>;

class Moments {
 public:
  static constexpr double kTinyUnit = 0x1p-600;

  void clear() {
    all_ = {};
    waiting_ = 0;
    unit_ = kTinyUnit;
  }

  [[nodiscard]] size_t count() const { return all_.count + waiting_; }

  PKD_INLINE void add(const Point3& point) {
    batch_[waiting_] = offset(point);
    if (++waiting_ == kBatch) settle();
  }

  void add_copies(const Point3& point, size_t copies) {
    Part part{copies, offset(point), {}};
    convert(&part.mean, 1);
    merge(part);
  }

  // Call this after the last point, and before mean() and covariance().
  void settle() {
    if (waiting_ == 0) return;
    Part part{std::exchange(waiting_, 0), {}, {}};
    convert(batch_, part.count);
    for (size_t n = 0; n < part.count; ++n)
      unrolled<3>([&](auto i) PKD_LAMBDA { part.mean[i] += batch_[n][i]; });
    for (double& sum : part.mean) sum /= double(part.count);
    for (size_t n = 0; n < part.count; ++n)
      add_products(part.scatter, difference(batch_[n], part.mean), 1);
    merge(part);
  }

  // Without points these are NaN. The divisor is the count.
  [[nodiscard]] double mean(size_t i) const {
    return all_.count ? first_[i] + all_.mean[i] * unit_ : kNaN;
  }
  // In squares of unit(), which is 1 or kTinyUnit.
  [[nodiscard]] double covariance(size_t i, size_t j) const {
    return all_.count ? all_.scatter[i][j] / double(all_.count) : kNaN;
  }
  [[nodiscard]] double unit() const { return unit_; }

 private:
  static constexpr size_t kBatch = 256;  // points: they stay in the first-level cache

  struct Part {
    size_t count;
    Point3 mean;         // as an offset from the first point
    Symmetric3 scatter;  // the sums of products of the differences from that mean
  };

  PKD_INLINE static Point3 difference(const Point3& a, const Point3& b) {
    return {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
  }

  PKD_INLINE static void add_products(Symmetric3& sums, const Point3& x, double weight) {
    for (size_t i = 0; i < 3; ++i) {
      for (size_t j = i; j < 3; ++j) sums[i][j] += x[i] * x[j] * weight;
    }
  }

  PKD_INLINE Point3 offset(const Point3& point) {
    if (count() == 0) first_ = point;
    return difference(point, first_);
  }

  // Puts offsets into the unit, which becomes 1 as soon as one of them is not tiny.
  void convert(Point3* offsets, size_t count) {
    if (unit_ == 1) return;
    const auto is_tiny = [](const Point3& x) {
      return std::fabs(x[0]) + std::fabs(x[1]) + std::fabs(x[2]) < 0x1p-300;
    };
    if (std::all_of(offsets, offsets + count, is_tiny)) {
      for (size_t n = 0; n < count; ++n) {
        for (double& x : offsets[n]) x /= kTinyUnit;
      }
      return;
    }
    unit_ = 1;
    for (size_t i = 0; i < 3; ++i) {
      all_.mean[i] *= kTinyUnit;
      for (double& sum : all_.scatter[i]) sum = sum * kTinyUnit * kTinyUnit;
    }
  }

  PKD_INLINE void merge(const Part& part) {
    if (all_.count == 0) {
      all_ = part;
      return;
    }
    const Point3 gap = difference(part.mean, all_.mean);
    const double fraction = double(part.count) / double(all_.count + part.count);
    add_products(all_.scatter, gap, double(all_.count) * fraction);
    for (size_t i = 0; i < 3; ++i) {
      all_.mean[i] += gap[i] * fraction;
      for (size_t j = i; j < 3; ++j) all_.scatter[i][j] += part.scatter[i][j];
    }
    all_.count += part.count;
  }

  Point3 first_{};
  Part all_{};
  double unit_ = kTinyUnit;  // of all_
  size_t waiting_ = 0;       // points in the batch
  Point3 batch_[kBatch];
};

}  // namespace pkd
