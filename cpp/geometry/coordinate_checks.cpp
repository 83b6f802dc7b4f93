#include "geometry/coordinate_checks.hpp"

#include <atomic>
#include <cmath>
#include <stdexcept>
#include <string>

#include "base/columns.hpp"

namespace pkd {
namespace {

// One pass over the coordinates finds out both of these.
struct Survey {
  Magnitudes magnitudes;
  bool finite = true;
};

template <class T>
Survey survey(const T* values, size_t n) {
  Survey found;
  size_t i = 0;
  if (n >= simd::kLanes) {
    simd::Longs bad{};
    simd::Doubles least = simd::splat(kInfinity);
    simd::Doubles finest = least;
    for (; i + simd::kLanes <= n; i += simd::kLanes) {
      const simd::Doubles x = simd::abs(simd::load(values + i));
      bad |= x * 0.0 != 0.0;
      least = simd::min(x, least);
      finest = simd::min(x > 0 ? x : simd::splat(kInfinity), finest);
    }
    found = {{simd::lowest(least), simd::lowest(finest)}, !simd::bits(bad)};
  }
  for (; i < n; ++i) {
    const double x = std::fabs(values[i]);
    found.magnitudes.include({x, x > 0 ? x : kInfinity});
    found.finite &= x < kInfinity;
  }
  return found;
}

template <class T>
Survey survey(Rows<T> rows, Workers workers) {
  constexpr size_t kBlock = 2 * kStreamGrain;  // values are read a vector at a time
  const size_t n = rows.size * rows.dims;
  if (n <= kBlock) return survey(rows.data, n);
  const Buffer<Survey> parts(ceil_div(n, kBlock));
  parallel_blocks(n, kBlock, workers.threads(n, kBlock), [&](size_t begin, size_t end, size_t) {
    parts[begin / kBlock] = survey(rows.data + begin, end - begin);
  });
  Survey all;
  for (const Survey& part : parts) {
    all.magnitudes.include(part.magnitudes);
    all.finite &= part.finite;
  }
  return all;
}

template <class T>
Magnitudes check_finite(Rows<T> rows, const char* name, Workers workers, bool allow_empty) {
  const Survey all = survey(rows, workers);
  for (size_t row = 0; !all.finite && row < rows.size; ++row) {
    if (survey(rows[row], rows.dims).finite) continue;
    if (allow_empty && std::all_of(rows[row], rows[row + 1], [](T x) { return std::isnan(x); }))
      continue;
    throw std::invalid_argument(std::string(name) +
                                " must be finite, check for nan or inf values (first in row " +
                                std::to_string(row) + ")");
  }
  return all.magnitudes;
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

bool any_nan(Boxes boxes, size_t threads) {
  std::atomic<bool> found{false};
  parallel_blocks(boxes.size * boxes.dims, kStreamGrain, threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    bool nan = false;
                    for (size_t i = begin; i < end; ++i)
                      nan |= std::isunordered(boxes.lo[i], boxes.hi[i]);
                    if (nan) found = true;
                  });
  return found;
}

size_t count_nan(const double* values, size_t n) {
  return size_t(std::count_if(values, values + n, [](double x) { return std::isnan(x); }));
}

}  // namespace

QueryBoxes::QueryBoxes(const AnyRows& lo, const AnyRows& hi, bool allow_empty, Workers workers)
    : lo_(lo, workers),
      hi_(hi, workers),
      boxes_{Rows<double>(lo_).data, Rows<double>(hi_).data, row_count(lo), dims_of(lo)} {
  const size_t dims = boxes_.dims;
  const size_t values = boxes_.size * dims;
  if (!any_nan(boxes_, workers.threads(values, kStreamGrain))) return;
  replaced_ = Buffer<double>(2 * values);
  for (size_t row = 0; row < boxes_.size; ++row) {
    const Box given = boxes_[row];
    const BoxRef box{&replaced_[row * dims], &replaced_[values + row * dims]};
    const size_t in_lo = count_nan(given.lo, dims);
    const size_t in_both = in_lo + count_nan(given.hi, dims);
    if (in_both > 0 && !(allow_empty && in_both == 2 * dims)) {
      throw std::invalid_argument(std::string(in_lo ? "lo" : "hi") +
                                  " must not be NaN (first in row " + std::to_string(row) + ")");
    }
    in_both > 0 ? box.clear(dims) : box.enclose(given, given, dims);
  }
  boxes_ = {replaced_.data(), replaced_.data() + values, boxes_.size, dims};
}

Magnitudes magnitudes_of(const AnyRows& rows, Workers workers) {
  return std::visit([&](auto typed) { return survey(typed, workers).magnitudes; }, rows);
}

Magnitudes require_finite(const AnyRows& rows, const char* name, Workers workers,
                          bool allow_empty) {
  const ProgressPhase phase("checking");
  return std::visit([&](auto typed) { return check_finite(typed, name, workers, allow_empty); },
                    rows);
}

void require_in_period(const AnyRows& rows, std::span<const double> period, const char* name,
                       Workers workers) {
  std::visit([&](auto typed) { check_period(typed, period, name, workers); }, rows);
}

}  // namespace pkd
