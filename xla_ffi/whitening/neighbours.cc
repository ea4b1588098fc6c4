#include "whitening/neighbours.h"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "runtime/threads.h"
#include "sht/ring_pairs.h"

namespace jaxlens {
namespace {

using std::numbers::pi;

// 2^32 over the plastic number and its square. Modulo 2^32, their multiples put the pixels below
// any rank on a nearly regular lattice (Roberts 2018).
constexpr std::uint32_t kRankPerRing = 0xC13FA9A9, kRankPerPixel = 0x91E10DA5;
// The first disc should hold this many times the neighbours. Where it does not, the next is wider.
constexpr double kSurplus = 1.25, kGrowth = 1.4;

}  // namespace

RankedPixels::RankedPixels(Rings rings, RealArray gains)
    : rings_(rings),
      first_pixel_(first_pixels(rings)),
      pixel_area_(rings.size()),
      ranks_(new std::uint32_t[first_pixel_.back()]),
      places_(new Place[first_pixel_.back()]) {
  const int count = rings.size();
  for (int i = 0; i < count; ++i) {
    by_colatitude_.push_back(
        {rings[i].theta, std::cos(rings[i].theta), std::sin(rings[i].theta), i});
  }
  std::ranges::stable_sort(by_colatitude_, {}, &Parallel::theta);

  parallel_for(count, [&](int order) {
    const auto [theta, cos, sin, index] = by_colatitude_[order];
    const Ring& ring = rings[index];
    const double step = 2 * pi * ring.spacing;
    const int north = std::max(order - 1, 0), south = std::min(order + 1, count - 1);
    const double gap = by_colatitude_[south].theta - by_colatitude_[north].theta;
    const double height = gap > 0 ? gap / (south - north) : step;
    pixel_area_[index] = height * step * std::max(sin, height / 8);
    gains.visit([&](const auto* gain) {
      for (std::int64_t i = 0, pixel = first_pixel_[index]; i < ring.nphi; ++i, ++pixel) {
        const std::uint32_t rank = order * kRankPerRing + std::uint32_t(i) * kRankPerPixel;
        ranks_[pixel] = gain[pixel] == 0 ? kMasked : std::min(rank, kMasked - 1);
        const double phi = ring.phi0 + i * step;
        places_[pixel] = {sin * std::cos(phi), sin * std::sin(phi), cos};
      }
    });
  });
}

void RankedPixels::find_neighbours(int ring, std::int64_t position, int count,
                                   std::vector<Neighbour>& found) const {
  const double earlier_share = (ranks_[first_pixel_[ring] + position] + 1.0) / kMasked;
  double radius = std::sqrt(kSurplus * count * pixel_area_[ring] / (pi * earlier_share));
  for (radius = std::max(radius, 1e-9);; radius *= kGrowth) {
    collect(ring, position, std::min(radius, pi), found);
    if (std::ssize(found) >= count || radius >= pi) break;
  }
  // There are few to spare, so this beats a partial sort.
  while (std::ssize(found) > count && std::ssize(found) <= 2 * count) {
    *std::ranges::max_element(found, {}, &Neighbour::squared_chord) = found.back();
    found.pop_back();
  }
  if (std::ssize(found) <= count) return;
  std::ranges::nth_element(found, found.begin() + count, {}, &Neighbour::squared_chord);
  found.resize(count);
}

// The observed pixels of lower rank within about this angle.
void RankedPixels::collect(int ring, std::int64_t position, double radius,
                           std::vector<Neighbour>& found) const {
  const Ring& own = rings_[ring];
  const std::int64_t pixel = first_pixel_[ring] + position;
  const std::uint32_t rank = ranks_[pixel];
  const Place centre = places_[pixel];
  const double turns = own.phi0 / (2 * pi) + position * own.spacing;
  const double sin = std::sin(own.theta), chord = 2 * std::sin(radius / 2);
  found.clear();
  const auto scan = [&](std::int64_t first, std::int64_t end) {
    for (std::int64_t other = first; other < end; ++other) {
      if (ranks_[other] >= rank) continue;
      const double x = places_[other][0] - centre[0], y = places_[other][1] - centre[1],
                   z = places_[other][2] - centre[2];
      found.push_back({x * x + y * y + z * z, other});
    }
  };

  auto parallel =
      std::ranges::lower_bound(by_colatitude_, own.theta - radius, {}, &Parallel::theta);
  for (; parallel != by_colatitude_.end() && parallel->theta <= own.theta + radius; ++parallel) {
    const Ring& on = rings_[parallel->ring];
    const std::int64_t start = first_pixel_[parallel->ring];
    // With the rings a chord c apart, chord^2 = c^2 + 4 sin sin' sin^2(longitude / 2).
    const double down = parallel->cos - centre[2], out = parallel->sin - sin;
    const double room = std::max(chord * chord - down * down - out * out, 0.0);
    const double widest = 4 * sin * parallel->sin;
    if (room >= 0.75 * widest || radius >= pi) {
      scan(start, start + on.nphi);
      continue;
    }
    const double sine = std::sqrt(room / widest);
    const double reach = sine * (1 + room / (4 * widest)) / pi;  // in turns, by asin's series
    const double period = 1 / on.spacing, west = turns - reach - on.phi0 / (2 * pi);
    const double first = (west - std::floor(west)) * period, last = first + 2 * reach * period;
    const auto clipped = [&](double place) {
      return start + std::int64_t(std::clamp(std::ceil(place), 0.0, double(on.nphi)));
    };
    scan(clipped(first), clipped(last));
    if (last > period) scan(start, clipped(last - period));
  }
}

}  // namespace jaxlens
