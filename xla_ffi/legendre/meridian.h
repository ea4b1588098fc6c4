// The form in which one Fourier mode m of a map passes between the stages of a transform.
#pragma once

#include <array>

#include "runtime/memory.h"

namespace jaxlens {

// A meridian is four rows, indexed by pair of mirrored rings. The meridians of several map
// components follow one another.
enum MeridianRow { kNorthRe, kNorthIm, kSouthRe, kSouthIm, kMeridianRows };

inline RowsView meridian_of(RowsView meridians, int component) {
  return meridians.from_row(kMeridianRows * component);
}

// The meridians of an even order m and of m + 1. Their parities in theta differ, so they can
// share an FFT.
using MeridianPair = std::array<RowsView, 2>;

inline MeridianPair meridian_of(MeridianPair pair, int component) {
  return {meridian_of(pair[0], component), meridian_of(pair[1], component)};
}

class MeridianPairBuffer {
 public:
  MeridianPairBuffer(int components, int length)
      : components_(components), rows_(2 * kMeridianRows * components, length) {}
  MeridianPair view() { return {rows_.view(), meridian_of(rows_.view(), components_)}; }

 private:
  int components_;
  Rows rows_;
};

}  // namespace jaxlens
