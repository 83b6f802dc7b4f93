// Choosing a strict split among values that may repeat.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <stdexcept>

#include "kdtree/balance.hpp"

#include "base/special_values.hpp"

namespace pkd {

struct Cut {
  double split;
  size_t left;  // how many values are below it
  bool tied;    // the median occurs more than once
};

// Copies of `value` cannot be parted, so the cut goes just below or just above them all. Hugging
// them means that later points seldom land in a heavy leaf and force its rebuild.
inline Cut cut_beside(double value, size_t below, size_t up_to, size_t n) {
  const bool tied = up_to - below > 1;
  if (up_to == n || (below > 0 && imbalance(below, n - below) <= imbalance(up_to, n - up_to))) {
    return {value, below, tied};
  }
  return {std::nextafter(value, kInfinity), up_to, tied};
}

// The most even cut; `left` is 0 if the values are all equal. Reorders them.
inline Cut median_cut(std::span<double> values) {
  const auto middle = values.begin() + ptrdiff_t(values.size() / 2);
  std::nth_element(values.begin(), middle, values.end());
  const double median = *middle;
  size_t below = 0;
  size_t up_to = 0;
  for (const double value : values) {
    below += value < median;
    up_to += value <= median;
  }
  return cut_beside(median, below, up_to, values.size());
}

// Values that differ can always be cut, unless they were rewritten after being checked.
inline void require_progress(size_t left, size_t n) {
  if (left == 0 || left == n) {
    throw std::runtime_error("the points were changed by another thread during the call");
  }
}

}  // namespace pkd
