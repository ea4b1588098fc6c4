#pragma once

#include "runtime/transform.h"

namespace jaxlens {

// Spherical harmonic synthesis on rings, or its adjoint.
void ring_transform(Direction direction, const Harmonics& harmonics, Rings rings, Skies skies);

}  // namespace jaxlens
