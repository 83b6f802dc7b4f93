// Kernel density estimates, by the bounds of Gray and Moore: a subtree over which the kernel hardly
// varies is taken whole.
#pragma once

#include "geometry/chords.hpp"
#include "geometry/norm.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

enum class Kernel : uint8_t { kGaussian, kExponential, kTophat, kEpanechnikov, kLinear, kCosine };

struct DensityOptions {
  Kernel kernel;  // each is 1 at distance 0
  double bandwidth;
  Norm norm;
  Chords chords;  // turns what the tree measures into the distances that the kernel takes
  // The error of a sum may be exp(log_absolute), plus `relative` times the sum.
  double log_absolute;
  double relative;
  std::span<const double> weights;  // by id, and not negative; empty for ones
  double total_weight;
  // Each query's distance to the nearest point that has weight. Unweighted sums are scaled by the
  // kernel there, so that they cannot underflow.
  std::span<const double> nearest;
};

// The logarithm of each query's sum of the kernel over the points.
Buffer<double> log_kernel_sums(const Tree& tree, const AnyRows& queries,
                               const DensityOptions& options, Workers workers);

}  // namespace pkd
