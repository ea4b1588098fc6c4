// Fields and their lensing from the definitions, in long double, with no code from the kernels.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <complex>
#include <numbers>
#include <vector>

#include "runtime/transform.h"

namespace direct {

using Real = long double;
using Complex = std::complex<Real>;

// Where a pixel takes its value from, and the angle by which the basis turns on the way.
struct Source {
  Real theta, phi, chi = 0;
};

// Moves along the great circle in three dimensions.
inline Source deflected(Source pixel, Real alpha_theta, Real alpha_phi) {
  using Vector = std::array<Real, 3>;
  const auto frame = [](Real theta, Real phi) {  // n, e_theta and e_phi
    const Real s = std::sin(theta), c = std::cos(theta), x = std::cos(phi), y = std::sin(phi);
    return std::array<Vector, 3>{{{s * x, s * y, c}, {c * x, c * y, -s}, {-y, x, 0}}};
  };
  const auto turn = [](Vector a, Vector b, Real angle) {
    for (int i = 0; i < 3; ++i) a[i] = std::cos(angle) * a[i] + std::sin(angle) * b[i];
    return a;
  };
  const auto dot = [](Vector a, Vector b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; };
  const Real length = std::hypot(alpha_theta, alpha_phi);
  const Real bearing = std::atan2(alpha_phi, alpha_theta);
  const auto [start, south, east] = frame(pixel.theta, pixel.phi);
  const Vector heading = turn(south, east, bearing);
  const auto [x, y, z] = turn(start, heading, length);
  const Vector arrival = turn(start, heading, length + std::numbers::pi_v<Real> / 2);
  const Real theta = std::atan2(std::hypot(x, y), z), phi = std::atan2(y, x);
  const auto there = frame(theta, phi);
  return {theta, phi, bearing - std::atan2(dot(arrival, there[2]), dot(arrival, there[1]))};
}

// Wigner's d^l_{mn}(theta) for l <= lmax. His sum has one term at the lowest l, and would cancel
// badly at high l, so the rest come from the recurrence in l.
inline std::vector<Real> wigner_d(int lmax, int m, int n, Real theta) {
  std::vector<Real> d(lmax + 1);
  const int lowest = std::max(std::abs(m), std::abs(n)), a = std::abs(m - n), b = std::abs(m + n);
  const Real sin_half = std::sin(theta / 2), cos_half = std::cos(theta / 2);
  Real binomial = 1, first = m > n && a % 2 ? -1 : 1;
  for (int i = 1; i <= a; ++i) binomial = binomial * (b + i) / i, first *= sin_half;
  for (int i = 1; i <= b; ++i) first *= cos_half;
  d[lowest] = first * std::sqrt(binomial);
  const Real cosine = 1 - 2 * sin_half * sin_half;
  Real below = 0;
  for (int l = lowest; l < lmax; ++l) {
    const int k = l + 1;
    const Real above = std::sqrt(Real(k * k - m * m) * (k * k - n * n)) / k;
    d[k] = l == 0
               ? cosine
               : ((2 * l + 1) * (cosine - Real(m * n) / (l * k)) * d[l] - below * d[l - 1]) / above;
    below = above;
  }
  return d;
}

struct Transformed {
  std::vector<double> map, alm;
};

// The synthesis of `given.alm` at the sources, and the adjoint of that for `given.map`.
//
// With the harmonics Y = (-1)^s sqrt((2l + 1) / 4 pi) d^l_{m,-s}(theta) exp(i m phi), a scalar is
// the sum of a_lm Y, and otherwise Q + iU is that of -(E_lm + i B_lm) Y, times exp(i s chi).
inline Transformed both_ways(const jaxlens::Harmonics& h, const std::vector<Source>& sources,
                             const Transformed& given) {
  const std::size_t pixels = sources.size();
  const auto parity = [](int n) { return Real(n % 2 ? -1 : 1); };
  std::vector<Real> norm;
  for (int l = 0; l <= h.lmax; ++l) {
    norm.push_back(std::sqrt((2 * l + 1) / (4 * std::numbers::pi_v<Real>)));
  }
  std::vector<double> map(given.map.size());
  std::vector<Complex> adjoint(given.alm.size() / 2);
  for (std::size_t p = 0; p < pixels; ++p) {
    const auto [theta, phi, chi] = sources[p];
    const Complex datum(given.map[p], h.spin ? given.map[pixels + p] : 0);
    Complex value = 0;
    for (int m = -h.mmax; m <= h.mmax; ++m) {
      const std::vector<Real> d = wigner_d(h.lmax, m, -h.spin, theta);
      // a_{l,-m} = (-1)^m conj(a_lm), and a stored coefficient counts for both in the adjoint.
      const auto mirrored = [&](Complex a) { return m < 0 ? conj(a) : m ? a : a.real(); };
      Complex phase = std::polar(Real(1), m * phi + h.spin * chi);
      phase *= (h.spin ? -parity(h.spin) : 1) * (m < 0 ? parity(m) : 1);
      for (int row = 0; row < h.coefficient_rows(); ++row, phase *= Complex(0, 1)) {
        const Complex returned = mirrored(conj(phase) * datum) / Real(m ? 2 : 1);
        Complex sum = 0;
        for (int l = std::max(std::abs(m), h.spin); l <= h.lmax; ++l) {
          const std::int64_t at = row * h.size() + h.index(l, std::abs(m));
          const Real harmonic = norm[l] * d[l];
          sum += harmonic * Complex(given.alm[2 * at], given.alm[2 * at + 1]);
          adjoint[at] += harmonic * returned;
        }
        value += phase * mirrored(sum);
      }
    }
    map[p] = value.real();
    if (h.spin) map[pixels + p] = value.imag();
  }
  std::vector<double> alm;
  for (const Complex a : adjoint) alm.insert(alm.end(), {double(a.real()), double(a.imag())});
  return {map, alm};
}

}  // namespace direct
