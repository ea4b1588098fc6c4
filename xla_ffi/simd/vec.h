// A vector of doubles as wide as the instruction set that this file is compiled for.
#pragma once

#include <cstdint>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define JAXLENS_INLINE inline __attribute__((always_inline))
#define JAXLENS_UNROLL _Pragma("GCC unroll 16")
// The iterations of the next loop touch different memory, so the compiler may vectorize it.
#if defined(__clang__)
#define JAXLENS_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define JAXLENS_INDEPENDENT _Pragma("GCC ivdep")
#endif

namespace jaxlens {

#if defined(__AVX512F__)
inline constexpr int kLanes = 8;
inline constexpr int kRegisters = 32;
#elif defined(__AVX2__)
inline constexpr int kLanes = 4;
inline constexpr int kRegisters = 16;
#elif defined(__aarch64__)
inline constexpr int kLanes = 2;
inline constexpr int kRegisters = 32;
#else
inline constexpr int kLanes = 2;
inline constexpr int kRegisters = 16;
#endif

using Vec = double __attribute__((vector_size(8 * kLanes)));
using IntVec = std::int64_t __attribute__((vector_size(8 * kLanes)));
using FloatVec = float __attribute__((vector_size(4 * kLanes)));

struct ComplexVec {
  Vec re, im;
};

JAXLENS_INLINE ComplexVec operator+(ComplexVec a, ComplexVec b) {
  return {a.re + b.re, a.im + b.im};
}
JAXLENS_INLINE ComplexVec operator-(ComplexVec a, ComplexVec b) {
  return {a.re - b.re, a.im - b.im};
}
JAXLENS_INLINE ComplexVec operator*(ComplexVec a, ComplexVec b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
JAXLENS_INLINE ComplexVec operator*(ComplexVec a, Vec b) { return {a.re * b, a.im * b}; }
JAXLENS_INLINE ComplexVec operator*(ComplexVec a, double b) { return {a.re * b, a.im * b}; }
JAXLENS_INLINE ComplexVec conj(ComplexVec a) { return {a.re, -a.im}; }
JAXLENS_INLINE ComplexVec times_i(ComplexVec a) { return {-a.im, a.re}; }

JAXLENS_INLINE Vec splat(double x) { return x - Vec{}; }

JAXLENS_INLINE Vec lane_numbers() {
  Vec numbers{};
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// Unlike memcpy, this type tells the compiler that a store can change only doubles.
// Clang would drop the alignment from a `using` alias.
typedef double UnalignedVec __attribute__((vector_size(8 * kLanes), aligned(8)));
typedef float UnalignedFloatVec __attribute__((vector_size(4 * kLanes), aligned(4)));

JAXLENS_INLINE Vec load(const double* from) { return *reinterpret_cast<const UnalignedVec*>(from); }
JAXLENS_INLINE Vec load(const float* from) {
  const FloatVec x = *reinterpret_cast<const UnalignedFloatVec*>(from);
  // GCC would convert each half by itself.
#if defined(__AVX512F__)
  return _mm512_maskz_cvtps_pd(0xff, x);
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(x);
#else
  return __builtin_convertvector(x, Vec);
#endif
}
JAXLENS_INLINE void store(double* to, Vec x) { *reinterpret_cast<UnalignedVec*>(to) = x; }
JAXLENS_INLINE void store(float* to, Vec x) {
  *reinterpret_cast<UnalignedFloatVec*>(to) = __builtin_convertvector(x, FloatVec);
}

// Stores to an aligned address without reading its cache line. Call finish_streams() afterwards.
JAXLENS_INLINE void stream(double* to, Vec x) {
#if defined(__AVX512F__)
  _mm512_stream_pd(to, x);
#elif defined(__AVX2__)
  _mm256_stream_pd(to, x);
#else
  store(to, x);
#endif
}
JAXLENS_INLINE void stream(float* to, Vec x) {
#if defined(__AVX512F__)
  _mm256_stream_ps(to, __builtin_convertvector(x, FloatVec));
#else
  store(to, x);
#endif
}
JAXLENS_INLINE void finish_streams() {
#if defined(__AVX2__)
  _mm_sfence();
#endif
}

// Makes the compiler finish x here. GCC otherwise postpones long chains of sums, and spills.
JAXLENS_INLINE void keep_in_register([[maybe_unused]] Vec& x) {
#if defined(__AVX2__)
  asm volatile("" : "+v"(x));
#elif defined(__SSE2__)
  asm volatile("" : "+x"(x));
#elif defined(__aarch64__)
  asm volatile("" : "+w"(x));
#endif
}

// Makes the compiler step this pointer as written. GCC otherwise tabulates all its values.
template <typename T>
JAXLENS_INLINE void keep_in_register(T*& pointer) {
  asm volatile("" : "+r"(pointer));
}

// Whether a > b in any lane. A NaN is not greater than anything.
JAXLENS_INLINE bool any_greater(Vec a, Vec b) {
#if defined(__AVX512F__)
  return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ) != 0;
#elif defined(__AVX2__)
  return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_GT_OQ)) != 0;
#else
  return a[0] > b[0] || a[1] > b[1];
#endif
}

// Both return `b` where `a` is NaN.
JAXLENS_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
JAXLENS_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
JAXLENS_INLINE Vec abs(Vec x) { return Vec(IntVec(x) & INT64_MAX); }

JAXLENS_INLINE Vec sqrt(Vec x) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

// Adding this leaves the nearest integer in the low bits of any |x| < 2^51.
inline constexpr double kRoundingShift = 0x1.8p52;
JAXLENS_INLINE Vec round(Vec x) { return (x + kRoundingShift) - kRoundingShift; }
JAXLENS_INLINE IntVec round_to_int(Vec x) {
  return IntVec(x + kRoundingShift) - IntVec(splat(kRoundingShift));
}

namespace detail {

template <int... kIndex>
JAXLENS_INLINE Vec shuffle(Vec a, Vec b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, kIndex...);
#else
  return __builtin_shuffle(a, b, IntVec{kIndex...});
#endif
}

template <int kBlock, int... kLane>
JAXLENS_INLINE void swap_blocks(Vec* rows, std::integer_sequence<int, kLane...> lanes) {
  JAXLENS_UNROLL
  for (int row = 0; row < kLanes; ++row) {
    if (row & kBlock) continue;
    const Vec a = rows[row], b = rows[row + kBlock];
    rows[row] = shuffle<(kLane & kBlock ? kLanes + kLane - kBlock : kLane)...>(a, b);
    rows[row + kBlock] = shuffle<(kLane & kBlock ? kLanes + kLane : kLane + kBlock)...>(a, b);
  }
  if constexpr (2 * kBlock < kLanes) swap_blocks<2 * kBlock>(rows, lanes);
}

// Row j then holds partial sums of the rows 2j and 2j + 1, in alternate blocks of lanes.
template <int kBlock, int... kLane>
JAXLENS_INLINE void add_blocks(Vec* rows, std::integer_sequence<int, kLane...> lanes) {
  JAXLENS_UNROLL
  for (int row = 0; row < kLanes / (2 * kBlock); ++row) {
    const Vec a = rows[2 * row], b = rows[2 * row + 1];
    rows[row] = shuffle<(kLane & kBlock ? kLanes + kLane - kBlock : kLane)...>(a, b) +
                shuffle<(kLane & kBlock ? kLanes + kLane : kLane + kBlock)...>(a, b);
  }
  if constexpr (2 * kBlock < kLanes) add_blocks<2 * kBlock>(rows, lanes);
}

}  // namespace detail

// Lane j of the result is the sum of the lanes of rows[j]. Destroys the kLanes rows.
JAXLENS_INLINE Vec sum_each(Vec* rows) {
  detail::add_blocks<1>(rows, std::make_integer_sequence<int, kLanes>{});
  return rows[0];
}

// Transposes a square of kLanes vectors in place.
JAXLENS_INLINE void transpose(Vec* rows) {
  detail::swap_blocks<1>(rows, std::make_integer_sequence<int, kLanes>{});
}

JAXLENS_INLINE void transpose(ComplexVec* rows) {
  Vec re[kLanes], im[kLanes];
  JAXLENS_UNROLL
  for (int row = 0; row < kLanes; ++row) re[row] = rows[row].re, im[row] = rows[row].im;
  transpose(re);
  transpose(im);
  JAXLENS_UNROLL
  for (int row = 0; row < kLanes; ++row) rows[row] = {re[row], im[row]};
}

}  // namespace jaxlens
