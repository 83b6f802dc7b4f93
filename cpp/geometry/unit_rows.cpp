#include "geometry/unit_rows.hpp"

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

}  // namespace pkd
