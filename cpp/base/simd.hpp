// A thin vector type: 512 or 256 bits where the build enables them, 128 (SSE2, NEON) elsewhere.
// Every operation but fused() rounds as its scalar form does, so the width never changes a result.
#pragma once

#include <bit>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#ifdef __SSE2__
#pragma GCC diagnostic push
#ifndef __clang__
// GCC 12 warns of the undefined vectors in its own AVX-512 header.
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define PKD_INLINE [[gnu::always_inline]] inline

#define PKD_LAMBDA __attribute__((always_inline))

// The bindings and the PIM simulator are compiled once, for the baseline, and linked with each
// engine. Of inline functions that share a name the linker keeps only one, so whatever depends on
// the vectors' width is declared in an inline namespace of this name.
#ifdef __AVX512F__
#define PKD_ISA avx512
#elif defined(__AVX2__)
#define PKD_ISA avx2
#else
#define PKD_ISA baseline
#endif

namespace pkd {

// Calls f(i) for each i below Count, as a constant.
template <size_t Count, class F>
PKD_INLINE void unrolled(const F& f) {
  [&]<size_t... I>(std::index_sequence<I...>) PKD_LAMBDA {
    (f(std::integral_constant<size_t, I>{}), ...);
  }(std::make_index_sequence<Count>{});
}

}  // namespace pkd

namespace pkd::simd::inline PKD_ISA {

#ifdef __AVX512F__
inline constexpr const char* kName = "avx512";
inline constexpr size_t kLanes = 8;
#elif defined(__AVX2__)
inline constexpr const char* kName = "avx2";
inline constexpr size_t kLanes = 4;
#else
inline constexpr const char* kName = "baseline";
inline constexpr size_t kLanes = 2;
#endif
inline constexpr size_t kFloatLanes = 2 * kLanes;

using Doubles = double __attribute__((vector_size(8 * kLanes)));
using Longs = decltype(Doubles{} < Doubles{});  // also the result of a comparison: 0 or -1
using Floats = float __attribute__((vector_size(8 * kLanes)));
using Keys = decltype(Floats{} < Floats{});
using Ints = int32_t __attribute__((vector_size(16)));
// For kernels that have only four values to work on: the axes of a point, or partial sums.
inline constexpr size_t kQuadLanes = kLanes < 4 ? kLanes : 4;
using Quad = double __attribute__((vector_size(8 * kQuadLanes)));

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

// Through these types and not memcpy, which GCC sometimes routes by way of the stack.
PKD_INLINE Doubles load(const double* from) {
  using Unaligned [[gnu::aligned(1), gnu::may_alias]] = Doubles;
  return *reinterpret_cast<const Unaligned*>(from);
}
PKD_INLINE Quad load_quad(const double* from) {
  using Unaligned [[gnu::aligned(1), gnu::may_alias]] = Quad;
  return *reinterpret_cast<const Unaligned*>(from);
}
PKD_INLINE Longs load(const int64_t* from) {
  return Longs(load(reinterpret_cast<const double*>(from)));
}
PKD_INLINE Floats load_floats(const float* from) {
  return Floats(load(reinterpret_cast<const double*>(from)));
}

// Subtracting zero keeps the sign of -0, so it compiles to nothing.
PKD_INLINE Doubles splat(double x) { return x - Doubles{}; }
PKD_INLINE Floats splat(float x) { return x - Floats{}; }

// min and max return `b` when either side is NaN, as the x86 instructions do.
PKD_INLINE double min(double a, double b) { return a < b ? a : b; }
PKD_INLINE double max(double a, double b) { return a > b ? a : b; }
PKD_INLINE double abs(double a) { return std::fabs(a); }
PKD_INLINE Doubles abs(Doubles a) { return Doubles(Longs(a) & INT64_MAX); }
PKD_INLINE Ints min(Ints a, Ints b) { return a < b ? a : b; }
PKD_INLINE Ints max(Ints a, Ints b) { return a > b ? a : b; }

// Each instruction set has, besides min, max and sqrt:
//   load(floats)     kLanes of them, widened
//   bits(mask)       one bit a lane
//   at_most(a, b)    bits(a <= b)
//   narrow(a, b)     two vectors of doubles as one of floats
//   fused(a, b, c)   a * b + c, rounded once or twice: for filters, never for results
#ifdef __AVX512F__
#define PKD_X86(name) _mm512_##name
PKD_INLINE Doubles load(const float* from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }
PKD_INLINE unsigned bits(Longs mask) { return _mm512_movepi64_mask(__m512i(mask)); }
PKD_INLINE unsigned bits(Keys mask) { return _mm512_movepi32_mask(__m512i(mask)); }
PKD_INLINE unsigned at_most(Doubles a, Doubles b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
PKD_INLINE unsigned at_most(Floats a, Floats b) { return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ); }
PKD_INLINE Floats narrow(Doubles a, Doubles b) {
  return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(a)), _mm512_cvtpd_ps(b), 1);
}
PKD_INLINE Quad min(Quad a, Quad b) { return _mm256_min_pd(a, b); }
PKD_INLINE Quad max(Quad a, Quad b) { return _mm256_max_pd(a, b); }
PKD_INLINE unsigned bits(decltype(Quad{} < Quad{}) mask) {
  return unsigned(_mm256_movemask_pd(Quad(mask)));
}
#elif defined(__AVX2__)
#define PKD_X86(name) _mm256_##name
PKD_INLINE Doubles load(const float* from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }
PKD_INLINE Floats narrow(Doubles a, Doubles b) {
  return _mm256_set_m128(_mm256_cvtpd_ps(b), _mm256_cvtpd_ps(a));
}
#elif defined(__SSE2__)
#define PKD_X86(name) _mm_##name
PKD_INLINE Doubles load(const float* from) {
  return _mm_cvtps_pd(_mm_castpd_ps(_mm_set_sd(load_as<double>(from))));
}
PKD_INLINE Floats narrow(Doubles a, Doubles b) {
  return _mm_movelh_ps(_mm_cvtpd_ps(a), _mm_cvtpd_ps(b));
}
#elif defined(__aarch64__)
PKD_INLINE Doubles load(const float* from) { return vcvt_f64_f32(vld1_f32(from)); }
PKD_INLINE Floats narrow(Doubles a, Doubles b) { return vcvt_high_f32_f64(vcvt_f32_f64(a), b); }
PKD_INLINE Doubles sqrt(Doubles a) { return vsqrtq_f64(a); }
PKD_INLINE Floats sqrt(Floats a) { return vsqrtq_f32(a); }
PKD_INLINE unsigned bits(Longs mask) {
  return unsigned(vaddvq_u64(uint64x2_t(mask & Longs{1, 2})));
}
PKD_INLINE unsigned bits(Keys mask) { return vaddvq_u32(uint32x4_t(mask & Keys{1, 2, 4, 8})); }
#else
PKD_INLINE Doubles load(const float* from) { return Doubles{from[0], from[1]}; }
PKD_INLINE Floats narrow(Doubles a, Doubles b) {
  return Floats{float(a[0]), float(a[1]), float(b[0]), float(b[1])};
}
PKD_INLINE Doubles sqrt(Doubles a) { return Doubles{std::sqrt(a[0]), std::sqrt(a[1])}; }
PKD_INLINE Floats sqrt(Floats a) {
  return Floats{std::sqrt(a[0]), std::sqrt(a[1]), std::sqrt(a[2]), std::sqrt(a[3])};
}
PKD_INLINE unsigned bits(Longs mask) { return unsigned((mask[0] & 1) | (mask[1] & 2)); }
PKD_INLINE unsigned bits(Keys mask) {
  return unsigned((mask[0] & 1) | (mask[1] & 2) | (mask[2] & 4) | (mask[3] & 8));
}
#endif

#ifdef PKD_X86
PKD_INLINE Doubles min(Doubles a, Doubles b) { return PKD_X86(min_pd)(a, b); }
PKD_INLINE Doubles max(Doubles a, Doubles b) { return PKD_X86(max_pd)(a, b); }
PKD_INLINE Floats min(Floats a, Floats b) { return PKD_X86(min_ps)(a, b); }
PKD_INLINE Floats max(Floats a, Floats b) { return PKD_X86(max_ps)(a, b); }
PKD_INLINE Doubles sqrt(Doubles a) { return PKD_X86(sqrt_pd)(a); }
PKD_INLINE Floats sqrt(Floats a) { return PKD_X86(sqrt_ps)(a); }
#ifndef __AVX512F__
PKD_INLINE unsigned bits(Longs mask) { return unsigned(PKD_X86(movemask_pd)(Doubles(mask))); }
PKD_INLINE unsigned bits(Keys mask) { return unsigned(PKD_X86(movemask_ps)(Floats(mask))); }
#endif
#else
// NEON's own min and max treat NaN differently.
PKD_INLINE Doubles min(Doubles a, Doubles b) { return a < b ? a : b; }
PKD_INLINE Doubles max(Doubles a, Doubles b) { return a > b ? a : b; }
PKD_INLINE Floats min(Floats a, Floats b) { return a < b ? a : b; }
PKD_INLINE Floats max(Floats a, Floats b) { return a > b ? a : b; }
#endif

#ifndef __AVX512F__
PKD_INLINE unsigned at_most(Doubles a, Doubles b) { return bits(a <= b); }
PKD_INLINE unsigned at_most(Floats a, Floats b) { return bits(a <= b); }
#endif
PKD_INLINE unsigned at_most(Doubles a, double b) { return at_most(a, splat(b)); }

// bits(a > b), for ids or -1.
PKD_INLINE unsigned above(Longs a, int64_t b) {
#if defined(__SSE2__) && !defined(__AVX2__)
  return bits(b - a);  // reads only the signs; SSE2 cannot compare 64 bits
#elif defined(__AVX512F__)
  return _mm512_cmpgt_epi64_mask(__m512i(a), _mm512_set1_epi64(b));
#else
  return bits(a > b);
#endif
}

// The set bits among kLanes. Baseline x86-64 has no instruction for it.
PKD_INLINE size_t count(unsigned mask) {
  return kLanes == 2 ? mask - mask / 2 : size_t(std::popcount(mask));
}

#ifdef __FMA__
PKD_INLINE Floats fused(Floats a, Floats b, Floats c) { return PKD_X86(fmadd_ps)(a, b, c); }
#elif defined(__aarch64__)
PKD_INLINE Floats fused(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
#else
PKD_INLINE Floats fused(Floats a, Floats b, Floats c) { return a * b + c; }
#endif

// Leaves the lesser of each pair of lanes in `a`. Keys are the bits of positive, normal floats,
// which order the same way as integers and as floats.
PKD_INLINE void order(Keys& a, Keys& b) {
#if defined(__SSE2__) && !defined(__SSE4_1__)
  const auto least = Keys(min(Floats(a), Floats(b)));
  b = Keys(max(Floats(a), Floats(b)));
#elif defined(__AVX512F__)
  // Intel's CPUs have one port for a 512-bit integer min or max, and two for this.
  const Keys least = a < b ? a : b;
  b = Keys(_mm512_ternarylogic_epi32(__m512i(a), __m512i(b), __m512i(least), 0x96));
#else
  const Keys least = a < b ? a : b;
  b = a < b ? b : a;
#endif
  a = least;
}

// Lane i of the result is lane i ^ Distance.
template <size_t Distance, class V, size_t... Lane>
PKD_INLINE V swap_lanes(V v, std::index_sequence<Lane...> /*lanes*/) {
  return __builtin_shufflevector(v, v, (Lane ^ Distance)...);
}

// Lane j of vector i changes places with lane i of vector j.
template <size_t Distance = 1>
PKD_INLINE void transpose(Doubles (&v)[kLanes]) {
  if constexpr (Distance < kLanes) {
    const auto exchange = [&]<size_t... Lane>(Doubles& a, Doubles& b,
                                              std::index_sequence<Lane...>) PKD_LAMBDA {
      const Doubles low =
          __builtin_shufflevector(a, b, (Lane & Distance ? kLanes + Lane - Distance : Lane)...);
      b = __builtin_shufflevector(a, b, (Lane & Distance ? kLanes + Lane : Lane + Distance)...);
      a = low;
    };
    unrolled<kLanes>([&](auto i) PKD_LAMBDA {
      if constexpr (!(i & Distance))
        exchange(v[i], v[i + Distance], std::make_index_sequence<kLanes>{});
    });
    transpose<2 * Distance>(v);
  }
}

// Combines all the lanes, in a logarithmic number of steps.
template <size_t Distance = 1, class V, class Combine>
PKD_INLINE auto reduce(V v, const Combine& combine) {
  constexpr size_t kCount = sizeof v / sizeof v[0];
  if constexpr (Distance == kCount) {
    return v[0];
  } else {
    return reduce<2 * Distance>(
        combine(v, swap_lanes<Distance>(v, std::make_index_sequence<kCount>{})), combine);
  }
}

template <class V>
PKD_INLINE auto lowest(V v) {
  return reduce(v, [](V a, V b) { return min(a, b); });
}

template <class V>
PKD_INLINE auto highest(V v) {
  return reduce(v, [](V a, V b) { return max(a, b); });
}

// value(lane) in each lane. The gather instructions are slower than this on most CPUs.
template <class Value>
PKD_INLINE Doubles gather(const Value& value) {
  return [&]<size_t... Lane>(std::index_sequence<Lane...>) PKD_LAMBDA {
    if constexpr (sizeof value(0) == sizeof(float)) {
      using Half = float __attribute__((vector_size(4 * kLanes)));
      const Half narrow{value(Lane)...};
      return load(reinterpret_cast<const float*>(&narrow));
    } else {
      return Doubles{value(Lane)...};
    }
  }(std::make_index_sequence<kLanes>{});
}

PKD_INLINE void store_narrowed(float* to, Doubles v) {
  using Half = float __attribute__((vector_size(4 * kLanes)));
  store(to, __builtin_convertvector(v, Half));
}

// 0, 1, 2, ...
PKD_INLINE Keys lane_numbers() {
  return []<size_t... Lane>(std::index_sequence<Lane...>) {
    return Keys{Lane...};
  }(std::make_index_sequence<kFloatLanes>{});
}

// Moves each lane up by one; zero enters at the bottom.
PKD_INLINE Ints shift_up(Ints v) {
#ifdef __SSE2__
  return Ints(_mm_slli_si128(__m128i(v), 4));
#else
  return __builtin_shufflevector(Ints{}, v, 3, 4, 5, 6);
#endif
}

// The lowest `count` bits, for count in 1..64.
PKD_INLINE uint64_t low_bits(size_t count) { return ~uint64_t{0} >> (64 - count); }

// Makes the compiler load an array's values again, which costs less than the shuffles that would
// take them out of the vector that stored them.
template <class Array>
PKD_INLINE void keep_in_memory(Array& values) {
  __asm__("" : "+m"(values));
}

// Stops the compiler from turning a branch that predicts well into a dependency.
PKD_INLINE void keep_branch() { __asm__ volatile(""); }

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

}  // namespace pkd::simd::inline PKD_ISA
