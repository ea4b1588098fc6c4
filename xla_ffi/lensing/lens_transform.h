#pragma once

#include "runtime/transform.h"

namespace jaxlens {

// Lensing by the deflection `alpha` (the rows alpha_theta and alpha_phi), or its adjoint.
// With `slopes`, those of each sky are a further output, or a further input of the adjoint.
void lens_transform(Direction direction, const Harmonics& harmonics, double epsilon, Rings rings,
                    RealArray alpha, bool slopes, Skies skies);

}  // namespace jaxlens
