#include "sht/longitude_stage.h"

#include "sht/real_rings.h"
#include "simd/math.h"

namespace jaxlens {
namespace {

constexpr RingSpectra::Hemisphere kSides[] = {RingSpectra::kNorth, RingSpectra::kSouth};
constexpr int kAbsent = RingPairs::kAbsent;

}  // namespace

// Multiplies mode m of each ring of a block by its weight and exp(i m phi0), or the conjugate.
class LongitudeStage::LongitudeShift {
 public:
  LongitudeShift(Vec turns, Vec weight) : turns_(turns), shifted_(any_greater(abs(turns), Vec{})) {
    for (int j = 0; j < kLanes; ++j) step_[j] = phasor(turns * double(j)) * weight;
  }
  JAXLENS_INLINE void operator()(int m, ComplexVec* modes) const {
    if (!shifted_) {
      JAXLENS_UNROLL
      for (int j = 0; j < kLanes; ++j) modes[j] = modes[j] * step_[0].re;
      return;
    }
    const ComplexVec first = phasor(turns_ * double(m));
    JAXLENS_UNROLL
    for (int j = 0; j < kLanes; ++j) modes[j] = modes[j] * (first * step_[j]);
  }

 private:
  Vec turns_;
  bool shifted_;
  ComplexVec step_[kLanes];
};

LongitudeStage::LongitudeStage(Direction direction, Rings rings, const RingPairs& pairs,
                               std::span<const std::int64_t> first_pixel, RingSpectra& spectra)
    : forward_(direction == Direction::kForward),
      rings_(rings),
      pairs_(pairs),
      first_pixel_(first_pixel),
      spectra_(spectra),
      modes_(4 * kLanes + 2, spectra.most_orders()),
      pixels_(2, std::ranges::max(rings, {}, &Ring::nphi).nphi) {}

void LongitudeStage::transform(int first_pair, std::span<const RealArray> maps) {
  const int orders = std::max(spectra_.orders(RingSpectra::block(first_pair, kSides[0])),
                              spectra_.orders(RingSpectra::block(first_pair, kSides[1])));
  for (int component = 0; component < std::ssize(maps); ++component) {
    for (const auto side : kSides) {
      if (!forward_) break;
      spectra_.read_rings(RingSpectra::block(first_pair, side), component, modes(side),
                          shift(first_pair, side));
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      transform_pair(first_pair + lane, orders, maps[component]);
    }
    for (const auto side : kSides) {
      if (forward_) break;
      spectra_.write_rings(RingSpectra::block(first_pair, side), component, modes(side), false,
                           shift(first_pair, side));
    }
  }
}

LongitudeStage::LongitudeShift LongitudeStage::shift(int first_pair, int side) const {
  Vec turns{}, weight{};
  for (int lane = 0; lane < kLanes; ++lane) {
    const int ring = ring_of(first_pair + lane, side);
    if (ring == kAbsent) continue;
    turns[lane] = rings_[ring].phi0 * kTurnsPerRadian;
    weight[lane] = rings_[ring].weight;
  }
  return LongitudeShift(forward_ ? turns : -turns, weight);
}

void LongitudeStage::transform_pair(int pair, int orders, RealArray map) {
  const int north = ring_of(pair, 0), south = ring_of(pair, 1);
  const SplitComplex spectra[] = {RingSpectra::spectrum_of(modes(0), pair % kLanes),
                                  RingSpectra::spectrum_of(modes(1), pair % kLanes)};
  if (north != kAbsent && south != kAbsent && rings_[north].nphi == rings_[south].nphi) {
    return transform_rings(north, spectra[0], south, spectra[1], orders, map);
  }
  for (const int side : {0, 1}) {
    if (ring_of(pair, side) != kAbsent) {
      const SplitComplex spare = RingSpectra::spectrum_of(modes(2), 0);
      transform_rings(ring_of(pair, side), spectra[side], kAbsent, spare, orders, map);
    } else if (!forward_) {
      std::fill_n(spectra[side].re, orders, 0.0);
      std::fill_n(spectra[side].im, orders, 0.0);
    }
  }
}

void LongitudeStage::transform_rings(int first, SplitComplex first_modes, int second,
                                     SplitComplex second_modes, int orders, RealArray map) {
  const int n = rings_[first].nphi;
  const SplitComplex pixels{pixels_[0], pixels_[1]};
  if (forward_) {
    synthesize_two_rings(first_modes, second_modes, orders, n, fft_, pixels);
    (map + first_pixel_[first]).write(n, pixels.re);
    if (second != kAbsent) (map + first_pixel_[second]).write(n, pixels.im);
    return;
  }
  (map + first_pixel_[first]).read(n, pixels.re);
  if (second != kAbsent) {
    (map + first_pixel_[second]).read(n, pixels.im);
  } else {
    std::fill_n(pixels.im, n, 0.0);
  }
  analyze_two_rings(pixels, n, fft_, orders, first_modes, second_modes);
}

}  // namespace jaxlens
