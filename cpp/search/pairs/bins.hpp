// Sorts distances into the bins between ascending bounds.
#pragma once

#include <span>

#include "base/columns.hpp"

namespace pkd {

// The first bound that is not below the distance, without a branch on the data.
PKD_INLINE size_t bin_of(std::span<const double> bounds, double distance) {
  size_t bin = 0;
  for (size_t n = bounds.size(); n > 1; n -= n / 2)
    bin += bounds[bin + n / 2 - 1] < distance ? n / 2 : 0;
  return bin + (bounds[bin] < distance);
}

// Adds `weight` to a bin for each distance, of which none is beyond the last bound. It overwrites
// the distances, and a vector past their end.
//
// Most pairs lie in the outer bins. So each pass counts the distances within a few of the greatest
// bounds, and keeps only those that are within all of them.
inline void add_to_bins(std::span<const double> bounds, double* distances, size_t count,
                        int64_t weight, int64_t* bins) {
  constexpr size_t kBoundsPerPass = 4;
  constexpr size_t kFewDistances = 8;
  // With more, a search for each distance costs less than the passes.
  constexpr size_t kMostBins = 16 * simd::kLanes;
  size_t top = bounds.size() - 1;  // the bound that all of the distances are within
  for (; top > 0 && top <= kMostBins && count > kFewDistances;
       top -= std::min(top, kBoundsPerPass)) {
    simd::store(distances + count, simd::splat(kInfinity));
    simd::Doubles limits[kBoundsPerPass];
    unrolled<kBoundsPerPass>([&](auto i) PKD_LAMBDA {
      limits[i] = simd::splat(bounds[top - std::min<size_t>(top, i + 1)]);
    });
    size_t within[kBoundsPerPass]{};
    for (size_t at = 0; at < count; at += simd::kLanes) {
      const simd::Doubles some = simd::load(distances + at);
      unrolled<kBoundsPerPass>([&](auto i) PKD_LAMBDA {
        const unsigned near = simd::at_most(some, limits[i]);
        if (i + 1 == kBoundsPerPass) compress(distances + within[i], some, near);
        within[i] += simd::count(near);
      });
    }
    for (size_t i = 0; i < std::min(top, kBoundsPerPass); ++i)
      bins[top - i] += weight * int64_t(std::exchange(count, within[i]) - within[i]);
  }
  if (top == 0) bins[0] += weight * int64_t(std::exchange(count, 0));
  for (size_t at = 0; at < count; ++at)
    bins[bin_of(bounds.first(top + 1), distances[at])] += weight;
}

}  // namespace pkd
