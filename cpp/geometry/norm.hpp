// Which Minkowski distance a search measures.
#pragma once

#include <cmath>
#include <limits>

namespace pkd {

// A weight applies to a difference, so that equal differences give equal distances. But a tree
// splits its widest axis, which must be the widest as weighted. So the stored coordinates are
// scaled by a power of two near that effect of the weight, which rounds nothing and is undone
// exactly.
struct AxisWeight {
  double unscale;  // turns a stored difference into the caller's
  double weight;
};

struct Norm {
  Norm(double power = 2) : p(power) {}

  [[nodiscard]] bool is_euclidean() const { return p == 2 && !weights; }
  // Whether it must call pow for each coordinate.
  [[nodiscard]] bool needs_pow() const {
    return p != 1 && p != 2 && p != std::numeric_limits<double>::infinity();
  }

  double p;
  const AxisWeight* weights = nullptr;  // one for each axis, or null; never with p = inf
  bool divides = false;                 // whether the weights are variances, which divide the terms
};

}  // namespace pkd
