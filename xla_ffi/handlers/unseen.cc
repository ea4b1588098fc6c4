#include "handlers/unseen.h"

#include <cmath>
#include <limits>

namespace jaxlens {
namespace {

constexpr double kUnseen = -1.6375e30;
// The least that one such pixel adds to a low order is 1e24, times a weight of 1e-10, times
// about 1.
constexpr double kSuspicious = 1e10;

bool is_unseen(double value) {
  if (!(value < -kSuspicious)) return false;
  for (const double unit : {1e-6, 1e-3, 1.0, 1e3, 1e6}) {
    if (std::abs(value / (kUnseen * unit) - 1) < 1e-5) return true;
  }
  return false;
}

}  // namespace

void spoil_if_unseen(const Harmonics& harmonics, const Sky& sky, std::int64_t pixels) {
  // A pixel on a pole shows only at m = spin.
  const int last_order = std::min(harmonics.spin + 1, harmonics.mmax);
  const std::int64_t sample = 2 * (harmonics.index(harmonics.lmax, last_order) + 1);
  sky.alm.visit([&]<typename Real>(Real* alm) {
    const auto is_ordinary = [](Real part) { return std::abs(part) < kSuspicious; };
    const Real* const last_row = alm + 2 * (harmonics.coefficient_rows() - 1) * harmonics.size();
    if (std::all_of(alm, alm + sample, is_ordinary) &&
        std::all_of(last_row, last_row + sample, is_ordinary))
      return;
    const bool found = sky.map.visit([&](const auto* map) {
      return std::any_of(map, map + harmonics.map_rows() * pixels, is_unseen);
    });
    if (!found) return;
    std::fill_n(alm, 2 * harmonics.coefficient_rows() * harmonics.size(),
                std::numeric_limits<Real>::quiet_NaN());
  });
}

}  // namespace jaxlens
