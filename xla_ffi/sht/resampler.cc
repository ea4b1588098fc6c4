#include "sht/resampler.h"

#include <algorithm>
#include <cmath>

namespace jaxlens {
namespace {

constexpr int kBorder = Resampling::kBorder;

// Every extra ring costs Legendre sums, so the slower FFT lengths are worth having here.
int fewest_rings(int lmax) { return fast_fft_length(2 * lmax + 2, LaneFft::kLargestRadix) / 2; }

MeridianPair cosine_first(MeridianPair pair, int parity) {
  return {pair[parity % 2], pair[1 - parity % 2]};
}

MeridianPair without_border(MeridianPair fine) {
  return {fine[0].from_column(kBorder), fine[1].from_column(kBorder)};
}

// Calls link(border entry, the entry that it repeats, sign) for every entry of the borders.
template <typename Link>
void for_each_border_entry(MeridianPair series, int pairs, Link link) {
  for (const int sine : {0, 1}) {
    for (int row = 0; row < kMeridianRows; ++row) {
      double *own = series[sine][row], *opposite = series[sine][row ^ kSouthRe];
      for (int i = 0; i < kBorder; ++i) {
        link(own[-1 - i], own[i], sine ? -1 : 1);
        link(own[pairs + i], opposite[pairs - 1 - i], 1);
      }
    }
  }
}

}  // namespace

std::vector<double> Resampling::coarse_colatitudes(int lmax) {
  const int rings = fewest_rings(lmax);
  std::vector<double> theta(rings / 2);
  for (int j = 0; j < rings / 2; ++j) theta[j] = (j + 0.5) * kPi / rings;
  return theta;
}

Resampling::Resampling(int lmax, const Kernel& kernel)
    : lmax(lmax),
      coarse_rings(fewest_rings(lmax)),
      fine_rings(fast_fft_length(std::ceil(2 * kernel.oversampling() * lmax)) / 2),
      transfer(2, 2 * lmax + 1) {
  for (int k = 0; k <= lmax; ++k) {
    // Each grid starts half of its own step from the pole. The extra 1/2 is that of unpacking.
    const double phase = kPi * k * (0.5 / fine_rings - 0.5 / coarse_rings);
    const double gain = kernel.correction(0.5 * k / fine_rings) / (4.0 * coarse_rings);
    transfer[0][lmax - k] = transfer[0][lmax + k] = gain * std::cos(phase);
    transfer[1][lmax - k] = -(transfer[1][lmax + k] = gain * std::sin(phase));
  }
}

Resampler::Resampler(const Resampling& plan)
    : plan_(plan), coarse_(plan.coarse_rings), fine_(plan.fine_rings) {}

// The sum of the cosine and the sine series goes once round the sphere, and through both FFTs.
void Resampler::convert(MeridianPair from, Circle& source, Direction direction, Circle& target,
                        MeridianPair to) {
  for (const int part : {0, 1}) {
    const double *cos_north = from[0][kNorthRe + part], *cos_south = from[0][kSouthRe + part];
    const double *sin_north = from[1][kNorthRe + part], *sin_south = from[1][kSouthRe + part];
    double* circle = source.samples[part];
    const int n = source.rings;
    JAXLENS_INDEPENDENT
    for (int j = 0; j < n / 2; ++j) {
      const double cn = cos_north[j], cs = cos_south[j], sn = sin_north[j], ss = sin_south[j];
      circle[j] = cn + sn, circle[n - 1 - j] = cs + ss;
      circle[n + j] = cs - ss, circle[2 * n - 1 - j] = cn - sn;
    }
  }
  source.fft.forward(source.data());

  const int lmax = plan_.lmax;
  const double sign = direction == Direction::kForward ? 1 : -1;
  const auto apply_transfer = [&](int first_k, int count, int source_start, int target_start) {
    const double *re = plan_.transfer[0] + lmax + first_k, *im = plan_.transfer[1] + lmax + first_k;
    const SplitComplex in = source.data() + source_start, out = target.data() + target_start;
    for (int j = 0; j < count; j += kLanes) {
      out.store(j, in.load(j) * ComplexVec{load(re + j), sign * load(im + j)});
    }
  };
  const int first_negative = 2 * target.rings - lmax;
  apply_transfer(0, lmax + 1, 0, 0);
  for (const int part : {0, 1}) {
    std::fill(target.samples[part] + lmax + 1, target.samples[part] + first_negative, 0.0);
  }
  apply_transfer(-lmax, lmax, 2 * source.rings - lmax, first_negative);
  target.fft.backward(target.data());

  for (const int part : {0, 1}) {
    double *cos_north = to[0][kNorthRe + part], *cos_south = to[0][kSouthRe + part];
    double *sin_north = to[1][kNorthRe + part], *sin_south = to[1][kSouthRe + part];
    const double* circle = target.samples[part];
    const int n = target.rings;
    JAXLENS_INDEPENDENT
    for (int j = 0; j < n / 2; ++j) {
      const double north = circle[j], far_north = circle[2 * n - 1 - j];
      const double south = circle[n - 1 - j], far_south = circle[n + j];
      cos_north[j] = north + far_north, sin_north[j] = north - far_north;
      cos_south[j] = south + far_south, sin_south[j] = south - far_south;
    }
  }
}

void Resampler::upsample(MeridianPair coarse, int parity, MeridianPair fine) {
  const MeridianPair series = without_border(cosine_first(fine, parity));
  convert(cosine_first(coarse, parity), coarse_, Direction::kForward, fine_, series);
  for_each_border_entry(series, plan_.fine_rings / 2,
                        [](double& border, double inner, int sign) { border = sign * inner; });
}

void Resampler::adjoint(MeridianPair fine, int parity, MeridianPair coarse) {
  const MeridianPair series = without_border(cosine_first(fine, parity));
  for_each_border_entry(series, plan_.fine_rings / 2,
                        [](double border, double& inner, int sign) { inner += sign * border; });
  convert(series, fine_, Direction::kAdjoint, coarse_, cosine_first(coarse, parity));
}

}  // namespace jaxlens
