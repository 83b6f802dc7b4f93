// What every search from a point may be given.
#pragma once

#include <optional>
#include <string>

#include "geometry/sphere.hpp"
#include "kdtree/storage.hpp"

namespace pkd {

// Ends a masked search that has wasted its budget on hidden points; see search_kept_points.
struct MaskTooSparse : std::exception {};

struct SearchOptions {
  double p = 2;
  // Subtrees are skipped unless they could come (1 + eps) times nearer than the bound.
  double eps = 0;
  // Absent, or one byte for each id issued: 0 hides the point.
  std::optional<std::span<const uint8_t>> mask;
  // If not 0, the points are unit vectors, and distances are great circles on a sphere this large.
  double sphere = 0;
  std::atomic<int64_t>* mask_budget = nullptr;  // in hidden points

  void check(Id issued) const {
    if (!mask || mask->size() == size_t(issued)) return;
    throw std::invalid_argument("mask must have length n = " + std::to_string(issued) + ", not " +
                                std::to_string(mask->size()));
  }
};

// Calls f with the fastest metric that fits.
template <class F>
void with_metric(size_t dims, const SearchOptions& options, std::span<const double> period,
                 const F& f) {
  if (options.sphere > 0) return f(Sphere(options.sphere));
  with_metric(dims, options.p, period, f);
}

class Mask {
 public:
  Mask() = default;
  explicit Mask(const SearchOptions& options)
      : allowed_(options.mask ? options.mask->data() : nullptr), budget_(options.mask_budget) {}

  explicit operator bool() const { return allowed_; }

  // Those of the points `among` that may be returned. Hidden ones are charged to the budget only
  // where they outnumber these: leaving out fewer would not halve the work.
  [[nodiscard]] uint64_t allowed(const Id* ids, uint64_t among) const {
    uint64_t kept = 0;
    for_each_bit(among, [&](size_t i) { kept |= uint64_t{allowed_[ids[i]] != 0} << i; });
    const int waste = std::popcount(among) - 2 * std::popcount(kept);
    if (waste > 0 && budget_ && budget_->fetch_sub(waste, std::memory_order_relaxed) < waste)
      throw MaskTooSparse{};
    return kept;
  }

 private:
  const uint8_t* allowed_ = nullptr;
  std::atomic<int64_t>* budget_ = nullptr;
};

}  // namespace pkd
