// A thin vector type: AVX2 where the build enables it, 128 bits (SSE2, NEON) elsewhere.
// Every operation rounds as its scalar form does, so the width never changes a result.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>

#ifdef __SSE2__
#include <immintrin.h>
#endif

#define PKD_INLINE [[gnu::always_inline]] inline

namespace pkd::simd {

#ifdef __AVX2__
inline constexpr const char* kName = "avx2";
inline constexpr size_t kLanes = 4;
#else
inline constexpr const char* kName = "baseline";
inline constexpr size_t kLanes = 2;
#endif

using Doubles = double __attribute__((vector_size(8 * kLanes)));
using Longs = decltype(Doubles{} < Doubles{});  // also the result of a comparison: 0 or -1
using Ints = int32_t __attribute__((vector_size(16)));

inline constexpr size_t kCacheLine = 64;
// Kernels work in whole vectors, so this much must be readable past the end of a column.
inline constexpr size_t kOverreadBytes = 64;

template <class V>
PKD_INLINE V load_as(const void* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
PKD_INLINE void store(void* to, V v) {
  std::memcpy(to, &v, sizeof v);
}

// Through this type and not memcpy, which GCC sometimes routes by way of the stack.
PKD_INLINE Doubles load(const double* from) {
  using Unaligned [[gnu::aligned(1), gnu::may_alias]] = Doubles;
  return *reinterpret_cast<const Unaligned*>(from);
}
PKD_INLINE Longs load(const int64_t* from) {
  return Longs(load(reinterpret_cast<const double*>(from)));
}

// min and max return `b` when either side is NaN, as the x86 instructions do.
PKD_INLINE double min(double a, double b) { return a < b ? a : b; }
PKD_INLINE double max(double a, double b) { return a > b ? a : b; }
PKD_INLINE double abs(double a) { return std::fabs(a); }
PKD_INLINE Doubles abs(Doubles a) { return Doubles(Longs(a) & INT64_MAX); }
PKD_INLINE Ints min(Ints a, Ints b) { return a < b ? a : b; }
PKD_INLINE Ints max(Ints a, Ints b) { return a > b ? a : b; }

#ifdef __AVX2__
PKD_INLINE Doubles splat(double x) { return _mm256_set1_pd(x); }
PKD_INLINE Doubles load(const float* from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }
PKD_INLINE Doubles min(Doubles a, Doubles b) { return _mm256_min_pd(a, b); }
PKD_INLINE Doubles max(Doubles a, Doubles b) { return _mm256_max_pd(a, b); }
PKD_INLINE Doubles sqrt(Doubles a) { return _mm256_sqrt_pd(a); }
PKD_INLINE unsigned bits(Longs mask) { return unsigned(_mm256_movemask_pd(Doubles(mask))); }
#elif defined(__SSE2__)
PKD_INLINE Doubles splat(double x) { return _mm_set1_pd(x); }
PKD_INLINE Doubles load(const float* from) {
  return _mm_cvtps_pd(_mm_castpd_ps(_mm_set_sd(load_as<double>(from))));
}
PKD_INLINE Doubles min(Doubles a, Doubles b) { return _mm_min_pd(a, b); }
PKD_INLINE Doubles max(Doubles a, Doubles b) { return _mm_max_pd(a, b); }
PKD_INLINE Doubles sqrt(Doubles a) { return _mm_sqrt_pd(a); }
PKD_INLINE unsigned bits(Longs mask) { return unsigned(_mm_movemask_pd(Doubles(mask))); }
#else
PKD_INLINE Doubles splat(double x) { return Doubles{x, x}; }
PKD_INLINE Doubles load(const float* from) { return Doubles{from[0], from[1]}; }
PKD_INLINE Doubles min(Doubles a, Doubles b) { return a < b ? a : b; }
PKD_INLINE Doubles max(Doubles a, Doubles b) { return a > b ? a : b; }
PKD_INLINE Doubles sqrt(Doubles a) { return Doubles{std::sqrt(a[0]), std::sqrt(a[1])}; }
PKD_INLINE unsigned bits(Longs mask) { return unsigned((mask[0] & 1) | (mask[1] & 2)); }
#endif

PKD_INLINE double lowest(Doubles v) {
  if constexpr (kLanes == 2) return min(v[0], v[1]);
  return min(min(v[0], v[kLanes - 2]), min(v[1], v[kLanes - 1]));
}

PKD_INLINE double highest(Doubles v) {
  if constexpr (kLanes == 2) return max(v[0], v[1]);
  return max(max(v[0], v[kLanes - 2]), max(v[1], v[kLanes - 1]));
}

// Moves each lane up by one; zero enters at the bottom.
PKD_INLINE Ints shift_up(Ints v) {
#ifdef __SSE2__
  return Ints(_mm_slli_si128(__m128i(v), 4));
#else
  return Ints{0, v[0], v[1], v[2]};
#endif
}

// The lowest `count` bits, for count in 1..64.
PKD_INLINE uint64_t low_bits(size_t count) { return ~uint64_t{0} >> (64 - count); }

PKD_INLINE void prefetch(const void* at) {
  __builtin_prefetch(at);
  __asm__ volatile("");  // or GCC deletes loops and functions that do nothing but prefetch
}

PKD_INLINE void prefetch(const void* at, size_t bytes) {
  for (size_t i = 0; i < bytes; i += kCacheLine) prefetch(static_cast<const char*>(at) + i);
}

// The same for bytes that may start anywhere in a line.
PKD_INLINE void prefetch_span(const void* at, size_t bytes) {
  prefetch(at, bytes);
  prefetch(static_cast<const char*>(at) + bytes - 1);
}

}  // namespace pkd::simd
