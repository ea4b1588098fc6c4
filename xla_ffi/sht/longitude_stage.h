// Between the Fourier modes of rings and their pixels.
#pragma once

#include "fft/fft.h"
#include "sht/ring_pairs.h"
#include "sht/ring_spectra.h"

namespace jaxlens {

// One thread's FFTs in longitude, a block of pairs at a time.
class LongitudeStage {
 public:
  LongitudeStage(Direction direction, Rings rings, const RingPairs& pairs,
                 std::span<const std::int64_t> first_pixel, RingSpectra& spectra);

  // `maps` has one entry for each component.
  void transform(int first_pair, std::span<const RealArray> maps);

 private:
  class LongitudeShift;

  int ring_of(int pair, int side) const {
    return pair < pairs_.size() ? pairs_.member[pair][side] : RingPairs::kAbsent;
  }
  RowsView modes(int side) { return modes_.view().from_row(2 * kLanes * side); }

  LongitudeShift shift(int first_pair, int side) const;
  void transform_pair(int pair, int orders, RealArray map);
  void transform_rings(int first, SplitComplex first_modes, int second, SplitComplex second_modes,
                       int orders, RealArray map);

  const bool forward_;
  Rings rings_;
  const RingPairs& pairs_;
  std::span<const std::int64_t> first_pixel_;
  RingSpectra& spectra_;
  Rows modes_, pixels_;
  Fft fft_;
};

}  // namespace jaxlens
