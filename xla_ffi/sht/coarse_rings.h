// The equally spaced rings on which Legendre sums run, and the cheapest way to use them.
#pragma once

#include <span>
#include <vector>

#include "runtime/transform.h"

namespace jaxlens {

// Colatitudes as their distance from the nearer pole.
struct PolarDistances {
  double least, most;
};

// The cost of Legendre sums on these pairs of rings, in pairs on the equator. A ring costs in
// proportion to the number of (l, m) that are significant on it.
double legendre_cost(std::span<const double> theta);

// There are three ways:
//
//   all of the fewest rings that fix the field;
//   the same, but summing only the scalar of which a gradient field is the derivative;
//   more rings than are needed, of which only those near a band are summed. Their surplus leaves
//   room for a smooth cut in frequency, which makes resampling local.
struct CoarseRings {
  // How steep that cut is: rings beyond its reach count exp(-kCutShape) as much as those within.
  static constexpr double kCutShape = 36;

  // `oversampling` is that of the fine rings, and `epsilon` the error allowed, or 0 for rounding.
  static CoarseRings cheapest(const Harmonics& harmonics, PolarDistances wanted,
                              double oversampling, double epsilon);

  bool is_local() const { return end_pair - first_pair < count / 2; }
  double colatitude(int pair) const;
  std::vector<double> summed_colatitudes() const;
  bool operator==(const CoarseRings&) const = default;

  int count;                 // from pole to pole
  int first_pair, end_pair;  // those that are summed
  bool from_scalar;
  double cost;  // as legendre_cost(), with the FFTs
};

}  // namespace jaxlens
