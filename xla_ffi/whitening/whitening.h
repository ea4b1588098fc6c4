// A sparse approximate inverse of the covariance of a scalar map (Vecchia 1988).
//
// Row i of the triangular matrix U subtracts from pixel i its best prediction from its neighbours,
// and divides by the error of that prediction. So U nearly whitens the map, and U^T U is nearly the
// inverse covariance, whatever the mask and the depth.
#pragma once

#include "runtime/transform.h"

namespace jaxlens {

// The covariance is 1 + the sum over fields f of gain_f(i) gain_f(j) correlation_f(i, j).
struct MapCovariance {
  RealArray gains;    // (fields, npix); a pixel is masked where the first is 0
  RealArray spectra;  // (fields, lmax + 1)
  int fields;
  int lmax;
};

inline constexpr int kMembers = 16;  // a pixel and its neighbours

// U, as two arrays of shape (pixels, kMembers). The pixel itself is the first member of its row,
// and stands in with a weight of 0 for neighbours that it lacks.
struct SparseFactor {
  float* weights;
  std::int32_t* offsets;  // from the row's pixel
  std::int64_t pixels;
};

void whitening_factor(Rings rings, const MapCovariance& covariance, SparseFactor factor);

// result = U^T U map. Throws std::invalid_argument if an offset leaves the map.
void apply_inverse_covariance(Rings rings, SparseFactor factor, RealArray map, RealArray result);

}  // namespace jaxlens
