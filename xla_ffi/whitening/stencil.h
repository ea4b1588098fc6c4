// The earlier pixels from which each pixel of a map is predicted. Rings count from the north.
//
//        . o . o . o .      2 rings back
//        o o o o o o o      1 ring back
//        o o o x            the pixel x, on its own ring
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "runtime/transform.h"

namespace jaxlens {

struct StencilPoint {
  std::int32_t rings_back;
  std::int32_t steps_east;  // negative on the pixel's own ring
};

class Stencil {
 public:
  static constexpr std::int32_t kNone = -1;

  Stencil(Rings rings, std::span<const StencilPoint> points);

  int ring_count() const { return rings_.size(); }
  int size() const { return points_.size(); }
  const Ring& ring(int index) const { return rings_[index]; }
  std::int64_t start(int index) const { return starts_[index]; }
  int rings_back(int point) const { return points_[point].rings_back; }

  // For each pixel of a ring, this neighbour's position on its own ring, or kNone.
  void locate(int index, int point, std::vector<std::int32_t>& positions) const;

 private:
  std::int64_t pixels_east(int index, int point) const;

  std::vector<Ring> rings_;
  std::vector<std::int64_t> starts_;
  std::span<const StencilPoint> points_;
};

}  // namespace jaxlens
