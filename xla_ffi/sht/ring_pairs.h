// A grid's rings, as pairs that mirror each other across the equator, from the poles inwards.
#pragma once

#include <array>
#include <vector>

#include "runtime/transform.h"

namespace jaxlens {

struct RingPairs {
  static constexpr int kAbsent = -1;

  explicit RingPairs(Rings rings);
  int size() const { return theta.size(); }

  std::vector<double> theta;               // the distance from the nearer pole
  std::vector<std::array<int, 2>> member;  // the northern and the southern ring
};

// Where each ring starts in a map, and then the map's size.
std::vector<std::int64_t> first_pixels(Rings rings);

}  // namespace jaxlens
