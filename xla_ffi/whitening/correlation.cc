#include "whitening/correlation.h"

#include <numbers>

#include "runtime/threads.h"

namespace jaxlens {
namespace {

// The error is then 1e-8 of the variance at the last multipole, and far less at the others.
constexpr int kIntervalsPerMultipole = 24;
constexpr int kBlock = 64;

// The sums of (2l + 1) / 4 pi C_l P_l(cos theta) at kBlock chords, from `first` steps of `step`.
void sum_block(std::span<const double> spectrum, int first, double step, double* sums) {
  double cosine[kBlock], previous[kBlock] = {}, current[kBlock];
  for (int i = 0; i < kBlock; ++i) {
    const double chord = (first + i) * step;
    cosine[i] = std::max(1 - chord * chord / 2, -1.0);
    current[i] = 1;
  }
  for (std::size_t l = 0; l < spectrum.size(); ++l) {
    const double weight = (2 * l + 1) / (4 * std::numbers::pi) * spectrum[l];
    const double rise = (2.0 * l + 1) / (l + 1), fall = l / (l + 1.0);
    for (int i = 0; i < kBlock; ++i) {
      sums[i] += weight * current[i];
      const double next = rise * cosine[i] * current[i] - fall * previous[i];
      previous[i] = current[i];
      current[i] = next;
    }
  }
}

}  // namespace

CorrelationTable::CorrelationTable(std::span<const double> spectrum)
    : intervals_per_unit_(kIntervalsPerMultipole * spectrum.size()),
      cubics_(2 * kIntervalsPerMultipole * spectrum.size()) {
  // Entry i is at the chord of i - 1 steps, so that each interval has two entries on either side.
  const int blocks = (cubics_.size() + 3) / kBlock + 1;
  std::vector<double> values(blocks * kBlock);
  parallel_for(blocks, [&](int block) {
    sum_block(spectrum, block * kBlock - 1, 1 / intervals_per_unit_, &values[block * kBlock]);
  });
  for (std::size_t i = 0; i < cubics_.size(); ++i) {
    const double a = values[i], b = values[i + 1], c = values[i + 2], d = values[i + 3];
    cubics_[i] = {b, c - a / 3 - b / 2 - d / 6, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2};
  }
}

}  // namespace jaxlens
