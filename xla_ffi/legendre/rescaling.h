// Keeps a recurrence within the range of a double.
#pragma once

#include "legendre/tile.h"

namespace jaxlens::tile {

// At high m the first values lie far below the smallest double, so they are stored scaled up, to
// between 2^-900 and 2^-300. That is still negligible, so the sums need not mask such lanes. A
// block of steps grows a value by less than 2^150.
inline constexpr double kRescaleBits = 600, kRescale = 0x1p-600;
inline constexpr double kCeilingBits = -300, kCeiling = 0x1p-300;

template <int kCount>
JAXLENS_INLINE bool any_scaled(const State* state) {
  Vec pending = state[0].pending;
  JAXLENS_UNROLL
  for (int v = 1; v < kCount; ++v) pending += state[v].pending;
  return any_greater(pending, Vec{});
}

// Moves scaled lanes that have grown one rescaling towards their true value.
template <int kCount>
void rescale(State* state) {
  for (State& s : std::span(state, kCount)) {
    const IntVec grown = (s.pending > 0 ? abs(s.current) : Vec{}) > kCeiling;
    s.previous = grown ? s.previous * kRescale : s.previous;
    s.current = grown ? s.current * kRescale : s.current;
    s.pending = grown ? s.pending - 1 : s.pending;
  }
}

}  // namespace jaxlens::tile
