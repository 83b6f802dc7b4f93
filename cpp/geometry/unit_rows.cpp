#include "geometry/unit_rows.hpp"

#include <numbers>

#include "base/parallel_algorithms.hpp"
#include "geometry/metric.hpp"

namespace pkd {
namespace {

template <class T>
void divide(const T* row, size_t dims, double divisor, double* out) {
  size_t d = 0;
  for (; d + simd::kLanes <= dims; d += simd::kLanes)
    simd::store(out + d, simd::load(row + d) / divisor);
  for (; d < dims; ++d) out[d] = row[d] / divisor;
}

template <class T>
double largest_magnitude(const T* row, size_t dims) {
  simd::Doubles lanes{};
  size_t d = 0;
  for (; d + simd::kLanes <= dims; d += simd::kLanes)
    lanes = simd::max(lanes, simd::abs(simd::load(row + d)));
  double largest = simd::highest(lanes);
  for (; d < dims; ++d) largest = simd::max(largest, std::fabs(row[d]));
  return largest;
}

struct SinCos {
  double sin;
  double cos;
};

// Stored trees hold the results of the C library's sin and cos. Out of line, the two cannot be
// fused into its sincos, which may round differently.
[[gnu::noinline]] double lone_sin(double radians) { return std::sin(radians); }

SinCos of_radians(double radians) { return {lone_sin(radians), std::cos(radians)}; }

SinCos of_degrees(double degrees) {
  degrees = std::fmod(degrees, 360);
  const double quarters = std::rint(degrees / 90);
  const auto [sin, cos] = of_radians((degrees - 90 * quarters) * (std::numbers::pi / 180));
  const SinCos turned[] = {{sin, cos}, {cos, -sin}, {-sin, -cos}, {-cos, sin}};
  return turned[int(quarters) & 3];
}

}  // namespace

Buffer<double> unit_rows(const AnyRows& rows, Workers workers) {
  const size_t dims = dims_of(rows);
  Buffer<double> units(row_count(rows) * dims);
  const std::vector<double> origin(dims);
  const size_t threads = workers.threads(units.size(), kStreamGrain);
  touch_pages(units.data(), units.size() * sizeof(double), threads);
  const auto convert = [&](const auto* row, double* unit) {
    // Dividing by the largest coordinate first keeps any square from overflowing or vanishing.
    const double largest = largest_magnitude(row, dims);
    divide(row, dims, largest > 0 ? largest : 1, unit);
    double squared = 0;
    measure_rows<1>(Euclidean<0>(dims), origin.data(), &unit, &squared);
    divide(unit, dims, std::max(std::sqrt(squared), 1.0), unit);
  };
  parallel_blocks(row_count(rows), ceil_div(kStreamGrain, dims), threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t i = begin; i < end; ++i)
                      std::visit([&](auto typed) { convert(typed[i], &units[i * dims]); }, rows);
                  });
  return units;
}

void Places::to_vectors(size_t begin, size_t end, double* out) const {
  const auto convert = [&, degrees = unit == AngleUnit::kDegrees](auto lats, auto lons) {
    for (size_t i = begin; i < end; ++i, out += 3) {
      const SinCos north =
          degrees ? of_degrees(std::clamp<double>(*lats[i], -90, 90)) : of_radians(*lats[i]);
      const SinCos east = degrees ? of_degrees(*lons[i]) : of_radians(*lons[i]);
      out[0] = north.cos * east.cos;
      out[1] = north.cos * east.sin;
      out[2] = north.sin;
    }
  };
  std::visit(convert, lat, lon);
}

Buffer<double> unit_vectors(const Places& places, Workers workers) {
  constexpr size_t kPlacesPerTask = 4096;  // each takes four calls to the C library
  Buffer<double> vectors(3 * places.size);
  parallel_blocks(places.size, kPlacesPerTask, workers.threads(places.size, kPlacesPerTask),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    places.to_vectors(begin, end, &vectors[3 * begin]);
                  });
  return vectors;
}

}  // namespace pkd
