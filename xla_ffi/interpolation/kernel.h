// The weights that interpolate a band-limited function from an oversampled grid.
//
// The grid holds the function with each frequency multiplied by correction(), the reciprocal of
// a Kaiser-Bessel window's spectrum. The weights are not that window's samples but the
// least-squares best for this correction, which makes the error two to three times smaller.
#pragma once

#include <array>
#include <memory>

#include "simd/math.h"

namespace jaxlens {

class Kernel {
 public:
  static constexpr int kMaxWidth = 16;

  // The cheapest kernel for two-dimensional interpolation with relative error <= epsilon, from a
  // grid stored in single or double precision.
  static Kernel for_accuracy(double epsilon, bool single);
  // A kernel whose error is that of rounding.
  static const Kernel& exact();

  // A wider and more accurate kernel for the same grid, or this one if it is the widest.
  const Kernel& widened() const { return widened_ ? *widened_ : *this; }

  int width() const { return width_; }
  double oversampling() const { return oversampling_; }

  // `frequency` is in cycles per sample, up to 1 / (2 oversampling).
  double correction(double frequency) const;

  // The weights of the kWidth samples around a point that lies `offset` (within +-1/2) from the
  // middle of the two central ones. With kSlope, they give the derivative per sample instead.
  template <int kWidth, bool kSlope = false>
  JAXLENS_INLINE void weights(Vec offset, Vec* weights) const {
    const Polynomials& polynomials = kSlope ? slope_ : value_;
    const Vec square = offset * offset;
    JAXLENS_UNROLL
    for (int j = 0; j < kWidth / 2; ++j) {
      const Vec even = horner<kWidth / 2 + 1>(polynomials.even[j], square);
      const Vec odd = horner<kWidth / 2 + 1>(polynomials.odd[j], square);
      weights[kWidth / 2 + j] = even + offset * odd;
      weights[kWidth / 2 - 1 - j] = kSlope ? offset * odd - even : even - offset * odd;
    }
  }

 private:
  // For sample j right of the middle: even(offset^2) + offset odd(offset^2).
  struct Polynomials {
    double even[kMaxWidth / 2][kMaxWidth / 2 + 1];
    double odd[kMaxWidth / 2][kMaxWidth / 2 + 1];
  };

  Kernel(int width, double oversampling, int window_width);
  static Kernel cheapest(double epsilon, bool single);
  Polynomials fit(bool slope) const;
  double worst_error() const;
  double band_edge() const { return 0.5 / oversampling_; }

  int width_, window_width_;
  double oversampling_;
  Polynomials value_, slope_;
  std::shared_ptr<const Kernel> widened_;
};

// Calls use.template operator()<kWidth>() with the kernel's width as a constant.
template <typename Use>
JAXLENS_INLINE void with_width(const Kernel& kernel, Use use) {
  switch (kernel.width()) {
    case 4:
      return use.template operator()<4>();
    case 8:
      return use.template operator()<8>();
    case 12:
      return use.template operator()<12>();
    default:
      return use.template operator()<16>();
  }
}

}  // namespace jaxlens
