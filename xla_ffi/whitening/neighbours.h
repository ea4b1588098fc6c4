// The pixels from which each pixel of a map is predicted: the nearest observed ones of lower rank.
//
// Ranks spread evenly over the map, so it fills in from coarse to fine (Guinness 2018). Each pixel
// is then surrounded by its neighbours, and the first pixels carry the large scales. Ranking ring
// by ring would extrapolate from one side, which fails wherever the rings leave a mask.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "runtime/transform.h"

namespace jaxlens {

struct Neighbour {
  double squared_chord;
  std::int64_t pixel;
};

class RankedPixels {
 public:
  using Place = std::array<double, 3>;

  // A pixel is masked where its gain is 0.
  RankedPixels(Rings rings, RealArray gains);

  std::int64_t first_pixel(int ring) const { return first_pixel_[ring]; }
  bool is_observed(std::int64_t pixel) const { return ranks_[pixel] != kMasked; }
  const Place& place(std::int64_t pixel) const { return places_[pixel]; }

  // `count` of them in no particular order, or all if there are fewer.
  void find_neighbours(int ring, std::int64_t position, int count,
                       std::vector<Neighbour>& found) const;

 private:
  static constexpr std::uint32_t kMasked = UINT32_MAX;

  struct Parallel {
    double theta, cos, sin;
    int ring;
  };

  void collect(int ring, std::int64_t position, double radius, std::vector<Neighbour>& found) const;

  Rings rings_;
  std::vector<std::int64_t> first_pixel_;
  std::vector<Parallel> by_colatitude_;
  std::vector<double> pixel_area_;  // roughly, for each ring
  std::unique_ptr<std::uint32_t[]> ranks_;
  std::unique_ptr<Place[]> places_;
};

}  // namespace jaxlens
