// Between spectra and correlation functions: sums over l of Wigner's d(l, a, b).
#pragma once

#include <span>

#include "runtime/transform.h"

namespace jaxlens {

struct WignerIndices {
  std::int32_t a, b;
  bool operator==(const WignerIndices&) const = default;
};

// Row r of the map is the sum of (2l + 1) / 4 pi times row r of the (real) coefficients times
// d(l, a, b), with indices[r]. It is taken at the northern `theta`, and then at their mirror
// images.
void wigner_transform(Direction direction, int lmax, std::span<const WignerIndices> indices,
                      std::span<const double> theta, Skies skies);

}  // namespace jaxlens
