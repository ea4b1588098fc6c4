// Elementary functions on vectors, to double precision, from their Taylor series.
#pragma once

#include <array>
#include <numbers>

#include "simd/vec.h"

namespace jaxlens {

inline constexpr double kPi = std::numbers::pi;
inline constexpr double kTurnsPerRadian = 0.5 / kPi;

template <int kTerms, typename Coefficient>
constexpr std::array<double, kTerms> make_series(Coefficient coefficient) {
  std::array<double, kTerms> series{};
  for (int k = 0; k < kTerms; ++k) series[k] = coefficient(k);
  return series;
}

constexpr double factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }
constexpr double alternating(int k) { return k % 2 ? -1 : 1; }

// The sum of series[k] x^k over the first kTerms terms.
template <int kTerms>
JAXLENS_INLINE Vec horner(const double* series, Vec x) {
  Vec sum = splat(series[kTerms - 1]);
  _Pragma("GCC unroll 24") for (int k = kTerms - 2; k >= 0; --k) sum = sum * x + series[k];
  return sum;
}

// The sum of (-x^2)^k / (2k + kOrder)!: cos x, sin x / x, (1 - cos x) / x^2, (x - sin x) / x^3.
template <int kOrder, int kTerms>
JAXLENS_INLINE Vec trigonometric_series(Vec x_squared) {
  static constexpr auto kSeries =
      make_series<kTerms>([](int k) { return alternating(k) / factorial(2 * k + kOrder); });
  return horner<kTerms>(kSeries.data(), x_squared);
}

template <int kTerms>
JAXLENS_INLINE Vec small_atan(Vec x) {
  static constexpr auto kSeries =
      make_series<kTerms>([](int k) { return alternating(k) / (2 * k + 1); });
  return x * horner<kTerms>(kSeries.data(), x * x);
}

// exp(2 pi i turns).
JAXLENS_INLINE ComplexVec phasor(Vec turns) {
  const Vec quarters = 4 * turns;
  const IntVec quadrant = round_to_int(quarters);
  const Vec x = (quarters - round(quarters)) * (kPi / 2);
  const Vec cosine = trigonometric_series<0, 9>(x * x);
  const Vec sine = x * trigonometric_series<1, 9>(x * x);
  const IntVec swapped = (quadrant & 1) != 0, negated = (quadrant & 2) != 0;
  const Vec re = swapped ? -sine : cosine, im = swapped ? cosine : sine;
  return {negated ? -re : re, negated ? -im : im};
}

// As std::atan2, for arguments that are not both zero.
JAXLENS_INLINE Vec atan2(Vec y, Vec x) {
  const IntVec steep = abs(y) > abs(x);
  const Vec smaller = steep ? abs(x) : abs(y), larger = steep ? abs(y) : abs(x);
  const IntVec near_diagonal = smaller > (std::numbers::sqrt2 - 1) * larger;
  const Vec tangent =
      (near_diagonal ? smaller - larger : smaller) / (near_diagonal ? smaller + larger : larger);
  Vec angle = small_atan<21>(tangent) + (near_diagonal ? splat(kPi / 4) : Vec{});
  angle = steep ? kPi / 2 - angle : angle;
  angle = x < 0 ? kPi - angle : angle;
  return y < 0 ? -angle : angle;
}

// 2^x, for results that are normal numbers.
JAXLENS_INLINE Vec exp2(Vec x) {
  static constexpr auto kSeries = make_series<14>([](int k) { return 1 / factorial(k); });
  const Vec fraction = horner<14>(kSeries.data(), (x - round(x)) * std::numbers::ln2);
  return fraction * Vec((round_to_int(x) + 1023) << 52);
}

}  // namespace jaxlens
