#include "sht/ring_pairs.h"

#include <algorithm>
#include <numeric>

#include "simd/math.h"

namespace jaxlens {

RingPairs::RingPairs(Rings rings) {
  constexpr double kRoundingOfPi = 1e-15;
  const auto is_south = [&](int ring) { return rings[ring].theta > kPi / 2; };
  const auto from_pole = [&](int ring) {
    return is_south(ring) ? kPi - rings[ring].theta : rings[ring].theta;
  };
  std::vector<int> order(rings.size());
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](int a, int b) { return from_pole(a) < from_pole(b); });
  for (const int ring : order) {
    const bool joins = !theta.empty() && member.back()[is_south(ring)] == kAbsent &&
                       from_pole(ring) - theta.back() <= kRoundingOfPi;
    if (!joins) {
      theta.push_back(from_pole(ring));
      member.push_back({kAbsent, kAbsent});
    }
    member.back()[is_south(ring)] = ring;
    // A northern colatitude has the smaller rounding error.
    if (!is_south(ring)) theta.back() = from_pole(ring);
  }
}

std::vector<std::int64_t> first_pixels(Rings rings) {
  std::vector<std::int64_t> first{0};
  for (const Ring& ring : rings) first.push_back(first.back() + ring.nphi);
  return first;
}

}  // namespace jaxlens
