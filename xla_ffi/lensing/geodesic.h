// Where a deflection alpha carries a pixel, and how the local basis turns on the way.
//
// The pixel n is put at longitude 0. It moves to n' = cos|alpha| n + sinc|alpha| alpha. Everything
// is written in alpha's components and |alpha|^2, so nothing is singular at alpha = 0.
#pragma once

#include "simd/math.h"

namespace jaxlens {

struct Colatitude {
  double theta, sin, cos;
};

struct Geodesic {
  ComplexVec alpha;       // alpha_theta + i alpha_phi
  Vec versine_ratio;      // (1 - cos a) / a^2, with a = |alpha|
  Vec sinc_defect_ratio;  // (1 - sinc a) / a^2
  Vec sinc;
  Vec theta, sin_theta, cos_theta;  // of n'
  Vec longitude;                    // of n', from that of n
  ComplexVec longitude_phasor;
};

namespace detail {

JAXLENS_INLINE Vec small_asin(Vec x) {
  static constexpr double kSeries[] = {1, 1.0 / 6, 3.0 / 40, 5.0 / 112, 35.0 / 1152};
  return x * horner<5>(kSeries, x * x);
}

// (1 - 1 / sqrt(1 + x)) / x
JAXLENS_INLINE Vec small_cosine_defect(Vec x) {
  static constexpr double kSeries[] = {1.0 / 2, -3.0 / 8, 5.0 / 16, -35.0 / 128, 63.0 / 256};
  return horner<5>(kSeries, x);
}

}  // namespace detail

// Any deflection, from or to anywhere.
[[gnu::noinline]] inline Geodesic follow_exactly(const Colatitude& from, ComplexVec alpha) {
  const Vec a_squared = alpha.re * alpha.re + alpha.im * alpha.im;
  Geodesic g;
  g.alpha = alpha;
  const Vec a = sqrt(a_squared);
  const ComplexVec turn = phasor(a * kTurnsPerRadian);
  const IntVec short_arc = a < 1;
  g.versine_ratio = short_arc ? trigonometric_series<2, 9>(a_squared) : (1 - turn.re) / a_squared;
  g.sinc_defect_ratio =
      short_arc ? trigonometric_series<3, 9>(a_squared) : (1 - turn.im / a) / a_squared;
  g.sinc = 1 - a_squared * g.sinc_defect_ratio;
  const Vec x = turn.re * from.sin + g.sinc * g.alpha.re * from.cos, y = g.sinc * g.alpha.im;
  g.cos_theta = turn.re * from.cos - g.sinc * g.alpha.re * from.sin;
  g.sin_theta = sqrt(x * x + y * y);
  g.theta = atan2(g.sin_theta, g.cos_theta);
  // On a pole any longitude will do, as long as the basis there is taken from the same one.
  const IntVec on_pole = g.sin_theta < 1e-140;
  g.longitude_phasor = {on_pole ? splat(1) : x / g.sin_theta, on_pole ? Vec{} : y / g.sin_theta};
  g.longitude = atan2(g.longitude_phasor.im, g.longitude_phasor.re);
  return g;
}

// The series of follow_nearby() reach double precision up to this |alpha|.
inline double largest_small_deflection(const Colatitude& from) {
  return from.sin < 1e-100 ? 0 : from.sin / 32;
}

JAXLENS_INLINE Geodesic follow_nearby(const Colatitude& from, ComplexVec alpha) {
  const Vec a_squared = alpha.re * alpha.re + alpha.im * alpha.im;
  Geodesic g;
  g.alpha = alpha;
  g.versine_ratio = trigonometric_series<2, 4>(a_squared);
  g.sinc_defect_ratio = trigonometric_series<3, 4>(a_squared);
  g.sinc = 1 - a_squared * g.sinc_defect_ratio;
  const Vec cos_a = 1 - a_squared * g.versine_ratio, south = g.sinc * alpha.re;
  const Vec x = cos_a * from.sin + south * from.cos, y = g.sinc * alpha.im;
  const Vec tangent = y / x, tangent_squared = tangent * tangent;
  const Vec defect = detail::small_cosine_defect(tangent_squared);
  const Vec cosine = 1 - tangent_squared * defect;
  const Vec outwards = y * tangent * (cosine - defect);  // sin(theta') - x
  g.longitude = small_atan<5>(tangent);
  g.longitude_phasor = {cosine, cosine * tangent};
  g.cos_theta = cos_a * from.cos - south * from.sin;
  g.sin_theta = x + outwards;
  g.theta = from.theta + detail::small_asin(south + outwards * from.cos);
  return g;
}

// exp(i chi), from the components at n' of e_theta carried there along the geodesic.
JAXLENS_INLINE ComplexVec basis_rotation(const Colatitude& from, const Geodesic& g) {
  const Vec bend = g.versine_ratio * g.alpha.re;
  const Vec along = 1 - bend * g.alpha.re, inwards = g.sinc * g.alpha.re;
  const Vec x = along * from.cos - inwards * from.sin, y = -bend * g.alpha.im;
  const Vec minus_z = along * from.sin + inwards * from.cos;
  const ComplexVec turned = ComplexVec{x, -y} * g.longitude_phasor;
  return {g.cos_theta * turned.re + g.sin_theta * minus_z, turned.im};
}

// What a unit change of alpha_theta (0) or alpha_phi (1) does.
struct Variation {
  ComplexVec step[2];  // the motion of n', in its own basis
  Vec holonomy[2];     // the turn of a vector carried to n', from the area swept
};

JAXLENS_INLINE Variation vary(const Geodesic& g, ComplexVec rotation) {
  const ComplexVec radial = g.alpha * g.sinc_defect_ratio;
  const ComplexVec by_theta = radial * g.alpha.re + ComplexVec{g.sinc, Vec{}};
  const ComplexVec by_phi = radial * g.alpha.im + ComplexVec{Vec{}, g.sinc};
  return {{by_theta * conj(rotation), by_phi * conj(rotation)},
          {-g.versine_ratio * g.alpha.im, g.versine_ratio * g.alpha.re}};
}

}  // namespace jaxlens
