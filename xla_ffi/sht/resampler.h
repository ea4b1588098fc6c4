// Upsampling in colatitude, from the fewest rings that fix a band-limited map.
//
// Continued over a pole, the mode m of a spin-s component is a series of cos(k theta) if m + s is
// even, and of sin(k theta) otherwise, with k <= lmax. This is the double Fourier sphere, taken
// one meridian at a time. Both grids have n rings at (j + 1/2) pi / n, so none lies on a pole.
#pragma once

#include <vector>

#include "fft/fft.h"
#include "interpolation/kernel.h"
#include "sht/order_loop.h"

namespace jaxlens {

struct Resampling {
  // Fine meridians continue this many rings past the pole, and as many past the equator.
  static constexpr int kBorder = Kernel::kMaxWidth / 2;

  // The fine grid carries the kernel's correction, ready for interpolation.
  Resampling(int lmax, const Kernel& kernel);

  static std::vector<double> coarse_colatitudes(int lmax);  // of the northern rings
  int fine_pairs() const { return fine_rings / 2 + 2 * kBorder; }

  // The position of a colatitude along the fine rings, less 1/2: rounding it gives the ring just
  // north of it, and the remainder is the kernel's offset.
  template <typename Real>
  Real fine_position(Real theta) const {
    return theta * (fine_rings / kPi) + (kBorder - 1);
  }

  int lmax, coarse_rings, fine_rings;
  Rows transfer;  // the factor for each k from -lmax, as real and imaginary rows
};

// One thread's workspace.
class Resampler {
 public:
  explicit Resampler(const Resampling& plan);

  // `parity` is even if the first meridian is the cosine series, and odd if the second is.
  void upsample(MeridianPair coarse, int parity, MeridianPair fine);
  // Destroys `fine`.
  void adjoint(MeridianPair fine, int parity, MeridianPair coarse);

 private:
  struct Circle {
    explicit Circle(int rings) : rings(rings), fft(2 * rings), samples(2, 2 * rings) {}
    SplitComplex data() { return {samples[0], samples[1]}; }
    int rings;
    Fft fft;
    Rows samples;
  };

  void convert(MeridianPair from, Circle& source, Direction direction, Circle& target,
               MeridianPair to);

  const Resampling& plan_;
  Circle coarse_, fine_;
};

}  // namespace jaxlens
