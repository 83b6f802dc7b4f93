#include "geometry/coordinate_checks.hpp"

#include <atomic>
#include <cmath>
#include <stdexcept>
#include <string>

#include "base/columns.hpp"

namespace pkd {
namespace {

template <class T>
bool all_finite(const T* values, size_t n) {
  simd::Longs bad{};
  size_t i = 0;
  for (; i + simd::kLanes <= n; i += simd::kLanes) bad |= simd::load(values + i) * 0.0 != 0.0;
  return !simd::bits(bad) &&
         std::all_of(values + i, values + n, [](T x) { return std::isfinite(x); });
}

template <class T>
void check_finite(Rows<T> rows, const char* name, Workers workers) {
  constexpr size_t kBlock = 2 * kStreamGrain;  // values are checked a vector at a time
  const size_t n = rows.size * rows.dims;
  std::atomic<bool> bad{false};
  parallel_blocks(n, kBlock, workers.threads(n, kBlock), [&](size_t begin, size_t end, size_t) {
    if (!all_finite(rows.data + begin, end - begin)) bad = true;
  });
  for (size_t row = 0; bad && row < rows.size; ++row) {
    if (all_finite(rows[row], rows.dims)) continue;
    throw std::invalid_argument(std::string(name) +
                                " must be finite, check for nan or inf values (first in row " +
                                std::to_string(row) + ")");
  }
}

template <class T>
void check_period(Rows<T> rows, std::span<const double> period, const char* name, Workers workers) {
  if (period.empty()) return;
  std::atomic<bool> bad{false};
  parallel_blocks(rows.size, kStreamGrain, workers.threads(rows.size, kStreamGrain),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t axis = 0; axis < rows.dims; ++axis) {
                      const double length = period[axis];
                      bool inside = true;
                      for (size_t row = begin; row < end && length < kInfinity; ++row) {
                        const double x = rows[row][axis];
                        inside &= (x >= 0) & (x < length);
                      }
                      if (!inside) bad = true;
                    }
                  });
  for (size_t row = 0; bad && row < rows.size; ++row) {
    for (size_t axis = 0; axis < rows.dims; ++axis) {
      const double x = rows[row][axis];
      if ((x >= 0 && x < period[axis]) || std::isinf(period[axis])) continue;
      throw std::invalid_argument(
          std::string(x < 0 ? "Negative input data are outside of the periodic box."
                            : "Some input data are greater than the size of the periodic box.") +
          " Row " + std::to_string(row) + " of " + name + " is not in [0, boxsize) on axis " +
          std::to_string(axis) +
          "; wrap each periodic axis with np.mod(np.mod(x, L), L) (once can round up to L).");
    }
  }
}

}  // namespace

void require_finite(const AnyRows& rows, const char* name, Workers workers) {
  std::visit([&](auto typed) { check_finite(typed, name, workers); }, rows);
}

void require_in_period(const AnyRows& rows, std::span<const double> period, const char* name,
                       Workers workers) {
  std::visit([&](auto typed) { check_period(typed, period, name, workers); }, rows);
}

}  // namespace pkd
