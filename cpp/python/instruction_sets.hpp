// Which engines this CPU can run. The build asks too, to compile no more than it needs.
#pragma once

#if defined(__x86_64__) || defined(_M_X64)
#include <cpuid.h>
#endif

namespace pkd {

// Each includes those before it.
inline constexpr const char* kInstructionSets[] = {"baseline", "avx2", "avx512"};

inline int best_instruction_set() {
#if defined(__x86_64__) || defined(_M_X64)
  unsigned a = 0;
  unsigned b = 0;
  unsigned c = 0;
  unsigned d = 0;
  const auto has = [](unsigned found, unsigned wanted) { return (found & wanted) == wanted; };
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_POPCNT | bit_OSXSAVE | bit_AVX | bit_FMA))
    return 0;
  unsigned saved = 0;  // the registers that the system keeps for each thread
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  constexpr unsigned kYmm = 0x06;
  constexpr unsigned kZmm = 0xe6;
  if (!has(saved, kYmm) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) ||
      !has(b, bit_AVX2 | bit_BMI | bit_BMI2))
    return 0;
  return has(saved, kZmm) && has(b, bit_AVX512F | bit_AVX512VL | bit_AVX512BW | bit_AVX512DQ) ? 2
                                                                                              : 1;
#else
  return 0;
#endif
}

}  // namespace pkd
