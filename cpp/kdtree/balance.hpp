// When a split is good enough to build, and when a subtree must be rebuilt.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>

namespace pkd {

// How far one side's share is from a half. A difference of one point cannot be bettered.
inline double imbalance(size_t left, size_t right) {
  const double difference = std::fabs(double(left) - double(right));
  return difference <= 1 ? 0 : difference / (2 * double(left + right));
}

struct Balance {
  static constexpr double kDefaultAlpha = 0.3;  // the Pkd-tree paper's
  // Medians of 16 samples mostly come this close, and the tree's height hardly suffers.
  static constexpr double kLoosestNewSplit = 0.15;

  size_t leaf_size;
  // Each child holds between 0.5 - alpha and 0.5 + alpha of its parent's points.
  double alpha;

  // A new split must be well inside the bound, so that many updates pay for each rebuild.
  [[nodiscard]] bool accepts(size_t left, size_t right) const {
    return left && right && imbalance(left, right) <= std::min(alpha / 2, kLoosestNewSplit);
  }

  // A split that ties keep from being accepted would come out the same if rebuilt, so it is left
  // alone until half as many points as it holds have come or gone.
  [[nodiscard]] uint32_t rebuild_delay(size_t left, size_t right) const {
    return accepts(left, right) ? 0 : uint32_t(std::min<size_t>((left + right) / 2, UINT32_MAX));
  }

  // For an inner node whose children have these sizes after `changed` points came or went. Small
  // subtrees merge only at half a leaf, so that one point cannot split and merge a leaf by turns.
  [[nodiscard]] bool is_broken(size_t left, size_t right, uint32_t rebuild_delay,
                               size_t changed) const {
    return left + right <= (leaf_size + 1) / 2 ||
           (changed >= rebuild_delay && imbalance(left, right) > alpha);
  }

  // An alpha of 0.5 allows an empty child, but such children would pile up behind a sliding window.
  [[nodiscard]] bool needs_rebuild(size_t left, size_t right, uint32_t rebuild_delay,
                                   size_t changed) const {
    return is_broken(left, right, rebuild_delay, changed) ||
           (std::min(left, right) == 0 && changed >= rebuild_delay);
  }
};

}  // namespace pkd
