#include "sht/ring_transform.h"

#include <cmath>
#include <optional>

#include "sht/real_rings.h"
#include "sht/ring_interpolation.h"
#include "sht/ring_pairs.h"
#include "sht/ring_spectra.h"

namespace jaxlens {
namespace {

// Whether Legendre sums on the fewest rings, plus FFTs and interpolation, beat sums on all rings.
// A ring costs in proportion to the number of (l, m) that are significant on it.
bool resampling_pays(const Harmonics& harmonics, const RingPairs& pairs) {
  constexpr double kResamplingInRings = 400;
  const auto cost = [&](std::span<const double> theta) {
    double total = 0;
    for (const double t : theta) total += std::sin(t);
    return total;
  };
  return cost(pairs.theta) >
         cost(Resampling::coarse_colatitudes(harmonics.lmax)) + kResamplingInRings;
}

std::vector<int> orders_by_block(const Harmonics& harmonics, const RingPairs& pairs) {
  std::vector<int> orders(2 * ceil_div(pairs.size(), kLanes));
  for (int first = 0; first < pairs.size(); first += kLanes) {
    const int end = std::min(first + kLanes, pairs.size());
    for (int pair = first; pair < end; ++pair) {
      for (const auto side : {RingSpectra::kNorth, RingSpectra::kSouth}) {
        if (pairs.member[pair][side] == RingPairs::kAbsent) continue;
        orders[RingSpectra::block(first, side)] =
            largest_significant_m(harmonics, pairs.theta[end - 1]) + 1;
      }
    }
  }
  return orders;
}

// Multiplies mode m of each ring of a block by its weight and exp(i m phi0), or the conjugate.
class LongitudeShift {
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

// One thread's FFTs in longitude, a block of pairs at a time.
class LongitudeStage {
 public:
  LongitudeStage(Direction direction, Rings rings, const RingPairs& pairs,
                 std::span<const std::int64_t> first_pixel, RingSpectra& spectra)
      : forward_(direction == Direction::kForward),
        rings_(rings),
        pairs_(pairs),
        first_pixel_(first_pixel),
        spectra_(spectra),
        modes_(4 * kLanes + 2, spectra.most_orders()),
        pixels_(2, std::ranges::max(rings, {}, &Ring::nphi).nphi) {}

  // `maps` has one entry for each component.
  void transform(int first_pair, std::span<const RealArray> maps) {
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

 private:
  static constexpr RingSpectra::Hemisphere kSides[] = {RingSpectra::kNorth, RingSpectra::kSouth};
  static constexpr int kAbsent = RingPairs::kAbsent;

  int ring_of(int pair, int side) const {
    return pair < pairs_.size() ? pairs_.member[pair][side] : kAbsent;
  }
  RowsView modes(int side) { return modes_.view().from_row(2 * kLanes * side); }

  LongitudeShift shift(int first_pair, int side) const {
    Vec turns{}, weight{};
    for (int lane = 0; lane < kLanes; ++lane) {
      const int ring = ring_of(first_pair + lane, side);
      if (ring == kAbsent) continue;
      turns[lane] = rings_[ring].phi0 * kTurnsPerRadian;
      weight[lane] = rings_[ring].weight;
    }
    return LongitudeShift(forward_ ? turns : -turns, weight);
  }

  void transform_pair(int pair, int orders, RealArray map) {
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

  void transform_rings(int first, SplitComplex first_modes, int second, SplitComplex second_modes,
                       int orders, RealArray map) {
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

  const bool forward_;
  Rings rings_;
  const RingPairs& pairs_;
  std::span<const std::int64_t> first_pixel_;
  RingSpectra& spectra_;
  Rows modes_, pixels_;
  Fft fft_;
};

class RingTransform {
 public:
  RingTransform(Direction direction, const Harmonics& harmonics, Rings rings)
      : direction_(direction),
        harmonics_(harmonics),
        rings_(rings),
        pairs_(rings),
        first_pixel_(first_pixels(rings)) {
    if (resampling_pays(harmonics, pairs_)) {
      resampling_.emplace(harmonics.lmax, Kernel::exact());
      interpolation_.emplace(direction, *resampling_, Kernel::exact(), pairs_.theta);
      tables_.emplace(harmonics, Resampling::coarse_colatitudes(harmonics.lmax));
    } else {
      tables_.emplace(harmonics, pairs_.theta);
    }
  }

  void run(Skies skies) const {
    const std::vector<RealArray> maps = map_rows(skies, harmonics_.map_rows(), first_pixel_.back());
    RingSpectra spectra(Scratch::Kind::kSpectra, orders_by_block(harmonics_, pairs_), maps.size(),
                        skies[0].alm.single());
    if (direction_ == Direction::kAdjoint) run_longitudes(spectra, maps);
    if (resampling_) {
      run_resampled_orders(spectra, skies, maps.size());
    } else {
      run_orders(spectra, skies, maps.size());
    }
    if (direction_ == Direction::kForward) run_longitudes(spectra, maps);
  }

 private:
  void run_longitudes(RingSpectra& spectra, std::span<const RealArray> maps) const {
    run_workers(ceil_div(pairs_.size(), kLanes), [&](TaskQueue& queue, int) {
      const StageTimer timer(Stage::kLongitude);
      LongitudeStage stage(direction_, rings_, pairs_, first_pixel_, spectra);
      for (std::int64_t block; queue.pop(block);) stage.transform(block * kLanes, maps);
    });
  }

  void run_orders(RingSpectra& spectra, Skies skies, int components) const {
    for_each_order_pair(direction_, *tables_, skies, [&] {
      return [&](int m, MeridianPair meridians) {
        for (int c = 0; c < components; ++c) {
          if (direction_ == Direction::kForward) {
            spectra.write_orders(m, c, meridian_of(meridians, c));
          } else {
            spectra.read_orders(m, c, meridian_of(meridians, c));
          }
        }
      };
    });
  }

  void run_resampled_orders(RingSpectra& spectra, Skies skies, int components) const {
    for_each_order_pair(direction_, *tables_, skies, [&] {
      return [&, resampler = Resampler(*resampling_),
              fine = MeridianPairBuffer(1, resampling_->fine_pairs()),
              own = MeridianPairBuffer(1, pairs_.size())](int m, MeridianPair coarse) mutable {
        const int first_pair = spectra.first_pair(m);
        for (int c = 0; c < components; ++c) {
          if (direction_ == Direction::kForward) {
            resampler.upsample(meridian_of(coarse, c), harmonics_.spin, fine.view());
            interpolation_->apply(fine.view(), own.view(), first_pair);
            spectra.write_orders(m, c, own.view());
          } else {
            spectra.read_orders(m, c, own.view());
            interpolation_->apply(own.view(), fine.view(), first_pair);
            resampler.adjoint(fine.view(), harmonics_.spin, meridian_of(coarse, c));
          }
        }
      };
    });
  }

  Direction direction_;
  Harmonics harmonics_;
  Rings rings_;
  RingPairs pairs_;
  std::vector<std::int64_t> first_pixel_;
  std::optional<LegendreTables> tables_;
  std::optional<Resampling> resampling_;
  std::optional<RingInterpolation> interpolation_;
};

}  // namespace

void ring_transform(Direction direction, const Harmonics& harmonics, Rings rings, Skies skies) {
  const RingTransform transform(direction, harmonics, rings);
  const double bytes = 2.0 * skies[0].alm.item_bytes() * rings.size() * (harmonics.mmax + 1);
  for_each_group(skies, harmonics, bytes, [&](Skies group) { transform.run(group); });
}

}  // namespace jaxlens
