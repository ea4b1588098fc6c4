// A sparse approximate inverse of the covariance of a scalar map (Vecchia 1988).
//
// Row i of the triangular matrix U subtracts from pixel i its best prediction from the pixels of
// its stencil, and divides by the error of that prediction. So U nearly whitens the map, and U^T U
// is nearly the inverse covariance, whatever the mask and the depth.
#pragma once

#include "runtime/transform.h"
#include "whitening/stencil.h"

namespace jaxlens {

// The covariance is 1 + the sum over fields f of gain_f(i) gain_f(j) correlation_f(i, j).
struct MapCovariance {
  RealArray gains;    // (fields, npix); a pixel is masked where the first is 0
  RealArray spectra;  // (fields, lmax + 1)
  int fields;
  int lmax;
};

// `factor` is U, as (stencil.size() + 1, npix) with the diagonal last.
void whitening_factor(const Stencil& stencil, const MapCovariance& covariance, std::int64_t pixels,
                      float* factor);

// result = U^T U map
void apply_inverse_covariance(const Stencil& stencil, const float* factor, std::int64_t pixels,
                              RealArray map, RealArray result);

}  // namespace jaxlens
