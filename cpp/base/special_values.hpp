// In strict mode, Apple's headers leave out the macros for these.
#pragma once

#include <limits>

namespace pkd {

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr float kFloatInfinity = std::numeric_limits<float>::infinity();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

}  // namespace pkd
