#pragma once

#include "runtime/transform.h"

namespace jaxlens {

// Lensing by the deflection `alpha` (the rows alpha_theta and alpha_phi), or its adjoint.
// With `slopes`, each map is three: the field, and its derivatives in alpha_theta and alpha_phi.
void lens_transform(Direction direction, const Harmonics& harmonics, double epsilon, Rings rings,
                    RealArray alpha, bool slopes, Skies skies);

}  // namespace jaxlens
