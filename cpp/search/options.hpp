// What every search from a point may be given.
#pragma once

#include <optional>
#include <span>

#include "geometry/norm.hpp"
#include "geometry/rows.hpp"

namespace pkd {

enum class Strategy : uint8_t { kAuto, kTree, kCooperative, kScan };

struct SearchOptions {
  Norm norm{};
  // Subtrees are skipped unless they could come (1 + eps) times nearer than the bound.
  double eps = 0;
  // Absent, or one byte for each id issued: 0 hides the point.
  std::optional<std::span<const uint8_t>> mask{};
  // If not 0, the points are unit vectors, and distances are great circles on a sphere this large.
  double sphere = 0;
  Strategy strategy = Strategy::kAuto;
};

}  // namespace pkd
