#include "nufft/band.h"

#include <algorithm>

namespace jaxlens {
namespace {

template <int kWidth>
constexpr int kPadded = round_up(kWidth, kLanes);

template <int kWidth, bool kSlope>
JAXLENS_INLINE void weigh(const Kernel& kernel, Vec offset, double factor, bool transposed,
                          Vec* to) {
  Vec weights[kPadded<kWidth>] = {};
  kernel.weights<kWidth, kSlope>(offset, weights);
  JAXLENS_UNROLL
  for (int j = 0; j < kPadded<kWidth>; j += kLanes) {
    if (transposed) transpose(weights + j);
  }
  JAXLENS_UNROLL
  for (int j = 0; j < kPadded<kWidth>; ++j) to[j] = kSlope ? weights[j] * factor : weights[j];
}

template <int kWidth>
void locate_batch(const Band& band, const Positions& positions, bool transposed, bool slopes,
                  Stencils& to) {
  constexpr double kBefore = kWidth / 2 - 1;
  const double nphi = band.nphi, stride = band.stride, first_row = band.first_row;
  const Vec last_top = splat(band.rows - kWidth);
  const double rows_per_radian = band.resampling.fine_rings / kPi;
  to.vectors = positions.vectors;
  for (int v = 0; v < positions.vectors; ++v) {
    const Vec row = band.resampling.fine_position(positions.theta[v]);
    const Vec turns = positions.turns[v] - round(positions.turns[v] - 0.5);
    const Vec column = turns * nphi - 0.5;
    const Vec row_offset = row - round(row), column_offset = column - round(column);
    const Vec top = min(max(round(row) - (kBefore + first_row), Vec{}), last_top);
    const Vec left = min(max(round(column), splat(-1)), splat(nphi)) - kBefore;
    to.corner[v] = round_to_int(top * stride + left);

    const int first = v * kPadded<kWidth>;
    weigh<kWidth, false>(*band.kernel, row_offset, 1, false, to.theta + first);
    weigh<kWidth, false>(*band.kernel, column_offset, 1, transposed, to.phi + first);
    if (!slopes) continue;
    weigh<kWidth, true>(*band.kernel, row_offset, rows_per_radian, false, to.theta_slope + first);
    weigh<kWidth, true>(*band.kernel, column_offset, nphi * kTurnsPerRadian, transposed,
                        to.phi_slope + first);
  }
}

// Each point sums its rows as vectors along phi. Transposing those of kLanes points then turns
// the sums along phi into plain multiply-adds.
template <int kWidth, bool kSlopes>
void gather_batch(const double* plane, std::int64_t stride, const Stencils& at, Samples& samples) {
  for (int v = 0; v < at.vectors; ++v) {
    const int first = v * kPadded<kWidth>;
    const double* down = reinterpret_cast<const double*>(at.theta + first);
    const double* down_slope = reinterpret_cast<const double*>(at.theta_slope + first);
    const std::int64_t* corner = reinterpret_cast<const std::int64_t*>(at.corner + v);
    Vec value{}, by_theta{}, by_phi{};
    for (int column = 0; column < kWidth; column += kLanes) {
      Vec sum[kLanes], slope_sum[kLanes];
      JAXLENS_UNROLL
      for (int lane = 0; lane < kLanes; ++lane) {
        const double* source = plane + corner[lane] + column;
        JAXLENS_UNROLL
        for (int j = 0; j < kWidth; ++j, source += stride) {
          const Vec row = load(source);
          const int weight = j * kLanes + lane;
          sum[lane] = j ? sum[lane] + row * down[weight] : row * down[weight];
          if (!kSlopes) continue;
          slope_sum[lane] =
              j ? slope_sum[lane] + row * down_slope[weight] : row * down_slope[weight];
        }
      }
      transpose(sum);
      if (kSlopes) transpose(slope_sum);
      JAXLENS_UNROLL
      for (int j = 0; j < kLanes; ++j) {
        if (column + j >= kWidth) break;
        value += sum[j] * at.phi[first + column + j];
        if (!kSlopes) continue;
        by_theta += slope_sum[j] * at.phi[first + column + j];
        by_phi += sum[j] * at.phi_slope[first + column + j];
      }
    }
    samples.value[v] = value;
    if (kSlopes) samples.by_theta[v] = by_theta, samples.by_phi[v] = by_phi;
  }
}

// Lanes are the outer loop. Neighbouring pixels overlap, and a load that straddles an earlier
// store waits until that has reached the cache.
template <int kWidth, bool kSlopes>
void scatter_batch(double* plane, std::int64_t stride, const Stencils& at, const Samples& samples) {
  for (int lane = 0; lane < kLanes; ++lane) {
    for (int v = 0; v < at.vectors; ++v) {
      const int first = v * kPadded<kWidth>, point = v * kLanes + lane;
      const double* down = reinterpret_cast<const double*>(at.theta + first) + lane;
      const double* down_slope = reinterpret_cast<const double*>(at.theta_slope + first) + lane;
      JAXLENS_UNROLL
      for (int column = 0; column < kWidth; column += kLanes) {
        const Vec across = at.phi[first + column + lane];
        Vec term = across * entries(samples.value)[point], slope_term{};
        if (kSlopes) {
          term += at.phi_slope[first + column + lane] * entries(samples.by_phi)[point];
          slope_term = across * entries(samples.by_theta)[point];
        }
        double* target = plane + at.corner[v][lane] + column;
        JAXLENS_UNROLL
        for (int j = 0; j < kWidth; ++j, target += stride) {
          Vec row = load(target) + term * down[j * kLanes];
          if (kSlopes) row += slope_term * down_slope[j * kLanes];
          store(target, row);
        }
      }
    }
  }
}

}  // namespace

void Band::locate(const Positions& positions, Direction direction, bool slopes,
                  Stencils& to) const {
  with_width(*kernel, [&]<int kWidth>() {
    locate_batch<kWidth>(*this, positions, direction == Direction::kAdjoint, slopes, to);
  });
}

void Band::prefetch_south(const Stencils& stencils, int first_plane, int planes) const {
  constexpr int kRowsAhead = 3, kMostColumns = 4 * kBatch;
  const std::int64_t first = stencils.corner[0][0];
  const std::int64_t last = stencils.corner[stencils.vectors - 1][kLanes - 1];
  if (first >= (rows - kernel->width() - kRowsAhead - 1) * stride) return;
  const int span = std::min<int>((last + rows * stride - first) % stride, kMostColumns);
  for (int plane = first_plane; plane < first_plane + planes; ++plane) {
    const double* start = row(plane, first_row + kernel->width() + kRowsAhead) + first;
    for (int column = 0; column < span + kernel->width(); column += kCacheLine / sizeof(double)) {
      __builtin_prefetch(start + column, 0, 2);
    }
  }
}

void Band::gather(const Stencils& stencils, int plane, bool slopes, Samples& samples) const {
  with_width(*kernel, [&]<int kWidth>() {
    const auto gather = slopes ? gather_batch<kWidth, true> : gather_batch<kWidth, false>;
    gather(row(plane, first_row), stride, stencils, samples);
  });
}

void Band::scatter(const Stencils& stencils, int plane, bool slopes, const Samples& samples) const {
  with_width(*kernel, [&]<int kWidth>() {
    const auto scatter = slopes ? scatter_batch<kWidth, true> : scatter_batch<kWidth, false>;
    scatter(row(plane, first_row), stride, stencils, samples);
  });
}

}  // namespace jaxlens
