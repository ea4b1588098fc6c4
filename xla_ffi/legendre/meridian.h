// The form in which one Fourier mode m of a map passes between the stages of a transform.
#pragma once

#include "runtime/memory.h"

namespace jaxlens {

// A meridian is four rows, indexed by pair of mirrored rings. The meridians of several map
// components follow one another.
enum MeridianRow { kNorthRe, kNorthIm, kSouthRe, kSouthIm, kMeridianRows };

inline RowsView meridian_of(RowsView meridians, int component) {
  return meridians.from_row(kMeridianRows * component);
}

}  // namespace jaxlens
