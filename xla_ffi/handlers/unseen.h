// HEALPix's mark of a missing pixel, in maps that Python could not inspect because they were
// traced.
#pragma once

#include "runtime/transform.h"

namespace jaxlens {

// After an adjoint: sets the sky's coefficients to NaN if its map holds the mark, in any unit from
// 1e-6 to 1e6. A pass over the map would cost a few percent, so it is searched only if one of the
// lowest orders has come out huge.
void spoil_if_unseen(const Harmonics& harmonics, const Sky& sky, std::int64_t pixels);

}  // namespace jaxlens
