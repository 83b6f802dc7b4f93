// In strict mode, Apple's headers can leave out the macros for these.
#pragma once

#include <limits>

namespace pkd {

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr float kFloatInfinity = std::numeric_limits<float>::infinity();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
inline constexpr double kLeastNormal = std::numeric_limits<double>::min();
inline constexpr double kLeastSubnormal = std::numeric_limits<double>::denorm_min();
inline constexpr double kLargest = std::numeric_limits<double>::max();

}  // namespace pkd
