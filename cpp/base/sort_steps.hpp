// The work of sorting, which the PIM simulator charges to the host or to a module.
#pragma once

#include <cstdint>

namespace pkd {

// The steps that this thread's large sorts have taken: comparisons, and items read by a radix pass.
inline thread_local uint64_t sort_steps = 0;

// A comparison that counts its calls.
inline auto counting(uint64_t& calls) {
  return [&calls](const auto& a, const auto& b) {
    ++calls;
    return a < b;
  };
}

}  // namespace pkd
