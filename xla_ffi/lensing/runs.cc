#include "lensing/runs.h"

#include <cmath>
#include <numeric>

#include "sht/ring_pairs.h"

namespace jaxlens {
namespace {

// A stable counting sort. Returns where each key starts, and then the number of runs.
template <typename Key>
std::vector<std::int64_t> sort_runs(std::vector<Run>& runs, int keys, Key key) {
  std::vector<std::int64_t> first(keys + 1);
  for (std::size_t i = 0; i < runs.size(); ++i) ++first[key(i) + 1];
  std::partial_sum(first.begin(), first.end(), first.begin());
  std::vector<std::int64_t> cursor = first;
  std::vector<Run> sorted(runs.size());
  for (std::size_t i = 0; i < runs.size(); ++i) sorted[cursor[key(i)]++] = runs[i];
  runs = std::move(sorted);
  return first;
}

}  // namespace

DeflectedGrid::DeflectedGrid(Rings rings, RealArray alpha)
    : rings(rings), alpha_(alpha), first_pixel_(first_pixels(rings)) {
  for (const Ring& ring : rings) {
    colatitudes_.push_back({ring.theta, std::sin(ring.theta), std::cos(ring.theta)});
  }
}

std::optional<std::array<double, 2>> DeflectedGrid::bounds_if_nearby(Run run) const {
  BatchValues south, east;
  read_batch(alpha_ + first_pixel(run), run.count, south);
  read_batch(alpha_ + (pixels() + first_pixel(run)), run.count, east);
  Vec least = south[0], most = south[0], longest{}, total{};
  for (int v = 0; v * kLanes < run.count; ++v) {
    const Vec a_squared = south[v] * south[v] + east[v] * east[v];
    least = min(south[v], least), most = max(south[v], most);
    longest = max(a_squared, longest), total += a_squared;
  }
  double north_step = least[0], south_step = most[0], a_squared = 0;
  for (int lane = 0; lane < kLanes; ++lane) {
    if (std::isnan(total[lane])) return std::nullopt;
    north_step = std::min(north_step, +least[lane]), south_step = std::max(south_step, +most[lane]);
    a_squared = std::max(a_squared, +longest[lane]);
  }
  const Colatitude& from = colatitude(run);
  const double limit = largest_small_deflection(from);
  if (!(a_squared < limit * limit)) return std::nullopt;
  // theta' = theta + alpha_theta + alpha_phi^2 cot(theta) / 2 + ...
  const double bend = a_squared / from.sin;
  return std::array{from.theta + north_step - bend, from.theta + south_step + bend};
}

RunsByStrip::RunsByStrip(const OversampledSphere& sphere, const DeflectedGrid& grid)
    : rows(sphere.strips()),
      grid_(grid),
      chunks_(std::min<std::int64_t>(
          {std::ssize(grid.rings), 16 * leased_threads(), grid.pixels() / 32768 + 1})) {
  const std::int64_t rings = grid.rings.size(), chunks = chunks_.size();
  parallel_for(chunks, [&](std::int64_t chunk) {
    chunks_[chunk] = find_runs(sphere, rings * chunk / chunks, rings * (chunk + 1) / chunks);
  });
  for (const Chunk& chunk : chunks_) {
    for (std::size_t strip = 0; strip < rows.size(); ++strip)
      rows[strip].include(chunk.rows[strip]);
  }
}

RunsByStrip::Chunk RunsByStrip::find_runs(const OversampledSphere& sphere, int first_ring,
                                          int end_ring) const {
  const StageTimer timer(Stage::kSorting);
  Chunk chunk{.runs = {}, .first = {}, .rows = std::vector<RowRange>(sphere.strips())};
  std::vector<int> strips;
  const auto fits = [](RowRange range) { return range.end - range.first <= kStripRows; };
  const auto add = [&](Run run, RowRange range) {
    chunk.runs.push_back(run);
    strips.push_back(range.first / kStripRows);
    chunk.rows[strips.back()].include(range);
  };
  for (int ring = first_ring; ring < end_ring; ++ring) {
    const int nphi = grid_.rings[ring].nphi;
    for (int first = 0; first < nphi; first += kBatch) {
      Run whole{ring, first, std::int16_t(std::min(kBatch, nphi - first)), false};
      if (const auto bounds = grid_.bounds_if_nearby(whole)) {
        whole.nearby = true;
        if (const RowRange range = sphere.rows_between((*bounds)[0], (*bounds)[1]); fits(range)) {
          add(whole, range);
          continue;
        }
      }
      BatchValues theta;
      Vec north = splat(kPi), south{};
      grid_.follow(whole, [&](int v, const Geodesic& geodesic, Vec) {
        theta[v] = max(geodesic.theta, Vec{});  // NaN goes to the north pole
        north = min(north, theta[v]), south = max(south, theta[v]);
      });
      for (int lane = 1; lane < kLanes; ++lane) {
        north[0] = std::min(+north[0], +north[lane]), south[0] = std::max(+south[0], +south[lane]);
      }
      if (const RowRange range = sphere.rows_between(north[0], south[0]); fits(range)) {
        add(whole, range);
        continue;
      }
      for (int begin = 0, end = 0; begin < whole.count; begin = end) {
        // The rows of a run depend on its kernel, so they are not the union of its pixels' rows.
        const double* const at = entries(theta);
        double lowest = at[begin], highest = at[begin];
        for (end = begin + 1; end < whole.count; ++end) {
          const double lower = std::min(lowest, at[end]), higher = std::max(highest, at[end]);
          if (!fits(sphere.rows_between(lower, higher))) break;
          lowest = lower, highest = higher;
        }
        const RowRange range = sphere.rows_between(lowest, highest);
        add({ring, first + begin, std::int16_t(end - begin), whole.nearby}, range);
      }
    }
  }
  chunk.first = sort_runs(chunk.runs, sphere.strips(), [&](std::size_t i) { return strips[i]; });
  return chunk;
}

std::vector<Run> RunsByStrip::runs(int strip) const {
  constexpr int kTilePixels = 256;
  std::vector<Run> runs;
  for (const Chunk& chunk : chunks_) {
    runs.insert(runs.end(), chunk.runs.begin() + chunk.first[strip],
                chunk.runs.begin() + chunk.first[strip + 1]);
  }
  const std::int64_t tiles = ceil_div(grid_.rings[runs[0].ring].nphi, kTilePixels);
  sort_runs(runs, tiles,
            [&](std::size_t i) { return runs[i].first * tiles / grid_.rings[runs[i].ring].nphi; });
  return runs;
}

}  // namespace jaxlens
