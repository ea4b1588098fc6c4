#include "whitening/stencil.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

namespace jaxlens {

Stencil::Stencil(Rings rings, std::span<const StencilPoint> points) : points_(points) {
  std::vector<std::int64_t> starts(rings.size()), order(rings.size());
  for (std::size_t i = 1; i < rings.size(); ++i) starts[i] = starts[i - 1] + rings[i - 1].nphi;
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](std::int64_t i) { return rings[i].theta; });
  for (const std::int64_t i : order) {
    rings_.push_back(rings[i]);
    starts_.push_back(starts[i]);
  }
}

// Where pixels are narrow, as near the poles of a cylindrical grid, a step spans several of them,
// so that the stencil stays round. The nearest on the pixel's own ring is always kept.
std::int64_t Stencil::pixels_east(int index, int point) const {
  const auto [back, steps] = points_[point];
  if (ring_count() == 1 || (back == 0 && steps == -1)) return steps;
  const int other = std::max(index, 1);
  const double height = rings_[other].theta - rings_[other - 1].theta;
  const Ring& on = rings_[index - back];
  const double width = 2 * std::numbers::pi * std::sin(on.theta) / on.period();
  const double longest = std::max<std::int64_t>(on.nphi / 8, 1);
  const double stride = height >= longest * width ? longest : std::floor(height / width);
  return steps * std::max<std::int64_t>(stride, 1);
}

void Stencil::locate(int index, int point, std::vector<std::int32_t>& positions) const {
  const Ring& own = rings_[index];
  const int back = points_[point].rings_back;
  positions.assign(own.nphi, kNone);
  if (back > index) return;
  const Ring& on = rings_[index - back];
  const std::int64_t east = pixels_east(index, point);
  if (back == 0) {
    for (std::int64_t i = -east; i < own.nphi; ++i) positions[i] = i + east;
    return;
  }
  // The nearest pixel, with ties broken the same way all along the ring.
  const double turns = (own.phi0 - on.phi0) / (2 * std::numbers::pi), shift = east + 0.499;
  const double period = on.period(), ratio = period / own.period();
  const std::int32_t count = own.nphi, length = on.nphi;
  if (!on.is_whole()) {
    // Longitudes count from the middle of the gap between the arc's ends.
    const double end = (period + length - 1) / 2, first = (turns - std::floor(turns)) * period;
    const double start = first < end ? first : first - period;
    for (std::int32_t i = 0; i < count; ++i) {
      const double along = start + i * ratio;
      const double position = (along < end ? along : along - period) + shift;
      positions[i] = position >= 0 && position < length ? std::int32_t(position) : kNone;
    }
    return;
  }
  if (2 * east > length || -2 * east >= length) return;  // it would meet another point
  const double first = std::fmod((turns + 2) * period + shift, period);
  for (std::int32_t i = 0; i < count; ++i) {
    const std::int32_t position = first + i * ratio;
    positions[i] = position < length ? position : position - length;
  }
}

}  // namespace jaxlens
