#pragma once

#include "runtime/transform.h"

namespace jaxlens {

struct Points {
  RealArray theta, phi;
  std::int64_t count;
};

// Spherical harmonic synthesis at arbitrary points, or its adjoint. A point whose colatitude is
// outside [0, pi], or that is not finite, gives NaN.
void point_transform(Direction direction, const Harmonics& harmonics, double epsilon,
                     const Points& points, Skies skies);

}  // namespace jaxlens
