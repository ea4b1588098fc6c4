// The correlation function of an isotropic scalar field, as a table of cubics in the chord.
#pragma once

#include <array>
#include <span>
#include <utility>
#include <vector>

#include "simd/vec.h"

namespace jaxlens {

class CorrelationTable {
 public:
  explicit CorrelationTable(std::span<const double> spectrum);

  JAXLENS_INLINE Vec operator()(Vec chord) const {
    const Vec position = chord * intervals_per_unit_;
    const Vec interval = min(round(position - 0.5), splat(cubics_.size() - 1));
    const IntVec index = round_to_int(interval);
    const auto c = [&]<int... kLane>(int k, std::integer_sequence<int, kLane...>) {
      return Vec{cubics_[index[kLane]][k]...};
    };
    constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
    const Vec t = position - interval;
    return c(0, lanes) + t * (c(1, lanes) + t * (c(2, lanes) + t * c(3, lanes)));
  }

 private:
  double intervals_per_unit_;
  std::vector<std::array<double, 4>> cubics_;
};

}  // namespace jaxlens
