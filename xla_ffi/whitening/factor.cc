#include <array>
#include <cmath>
#include <numbers>
#include <numeric>

#include "runtime/threads.h"
#include "simd/vec.h"
#include "whitening/correlation.h"
#include "whitening/whitening.h"

namespace jaxlens {
namespace {

constexpr int triangle(int row, int column) { return row * (row + 1) / 2 + column; }

// Finds the rows of U for one ring, with a pixel in each lane. The members of a pixel's regression
// are the points of its stencil, and last the pixel itself.
class RingRegression {
 public:
  RingRegression(const Stencil& stencil, const MapCovariance& covariance,
                 std::span<const CorrelationTable> tables, std::int64_t pixels)
      : stencil_(stencil),
        covariance_(covariance),
        tables_(tables),
        pixels_(pixels),
        members_(stencil.size() + 1),
        entries_(triangle(members_, 0)),
        positions_(members_),
        offsets_(members_),
        gains_(tables.size() * members_),
        correlations_(tables.size() * entries_),
        matrix_(entries_),
        row_(members_),
        places_(members_) {}

  void run(int ring, float* factor) {
    ring_ = ring;
    const std::int64_t count = stencil_.ring(ring).nphi;
    bool repeats = true;  // whether the stencil has the same shape all along the ring
    for (int k = 0; k + 1 < members_; ++k) {
      stencil_.locate(ring, k, positions_[k]);
      repeats = repeats && find_offset(k);
    }
    positions_.back().resize(count);
    std::iota(positions_.back().begin(), positions_.back().end(), 0);
    for (int lane = 0; repeats && lane < kLanes; ++lane) {
      correlate([&](int k) { return offsets_[k]; }, lane);
    }

    for (std::int64_t first = 0; first < count; first += kLanes) {
      const int lanes = std::min<std::int64_t>(kLanes, count - first);
      const Vec observed = gather_gains(first, lanes);
      bool any = false;
      for (int lane = 0; lane < lanes; ++lane) {
        any |= observed[lane] != 0;
        if (repeats || observed[lane] == 0) continue;
        correlate([&](int k) { return positions_[k][first + lane]; }, lane);
      }
      if (any) regress();
      for (int k = 0; k < members_; ++k) {
        float* to = factor + k * pixels_ + stencil_.start(ring) + first;
        for (int lane = 0; lane < lanes; ++lane) to[lane] = observed[lane] != 0 ? row_[k][lane] : 0;
      }
    }
  }

 private:
  int ring_of(int k) const {
    return k + 1 == members_ ? ring_ : std::max(ring_ - stencil_.rings_back(k), 0);
  }

  // Whether member k, wherever it exists, is the same number of pixels along from its pixel.
  bool find_offset(int k) {
    const Ring& on = stencil_.ring(ring_of(k));
    if (on.spacing != stencil_.ring(ring_).spacing) return false;
    bool found = false;
    for (std::int32_t i = 0; i < std::ssize(positions_[k]); ++i) {
      if (positions_[k][i] == Stencil::kNone) continue;
      if (found && positions_[k][i] - i != offsets_[k]) return false;
      offsets_[k] = positions_[k][i] - i, found = true;
      if (on.is_whole()) break;  // it changes by whole turns at most
    }
    return true;
  }

  // Missing members get no gain, which leaves them out. Returns the pixels' own first gain.
  Vec gather_gains(std::int64_t first, int lanes) {
    std::ranges::fill(gains_, Vec{});
    covariance_.gains.visit([&](const auto* gains) {
      for (int k = 0; k < members_; ++k) {
        const auto* on_ring = gains + stencil_.start(ring_of(k));
        for (int lane = 0; lane < lanes; ++lane) {
          const std::int32_t position = positions_[k][first + lane];
          if (position == Stencil::kNone || on_ring[position] == 0) continue;
          for (int f = 0; f < covariance_.fields; ++f) {
            gains_[f * members_ + k][lane] = on_ring[f * pixels_ + position];
          }
        }
      }
    });
    return gains_[members_ - 1];
  }

  template <typename Position>
  void correlate(Position position_of, int lane) {
    for (int k = 0; k < members_; ++k) {
      const Ring& ring = stencil_.ring(ring_of(k));
      const double phi = ring.phi0 + 2 * std::numbers::pi * position_of(k) * ring.spacing;
      const double radius = std::sin(ring.theta);
      places_[k] = {radius * std::cos(phi), radius * std::sin(phi), std::cos(ring.theta)};
      for (int j = 0; j <= k; ++j) {
        const double x = places_[k][0] - places_[j][0], y = places_[k][1] - places_[j][1],
                     z = places_[k][2] - places_[j][2], chord = std::sqrt(x * x + y * y + z * z);
        for (int f = 0; f < covariance_.fields; ++f) {
          correlations_[f * entries_ + triangle(k, j)][lane] = tables_[f](chord);
        }
      }
    }
  }

  // The last row of the inverse of the members' Cholesky factor.
  void regress() {
    for (int k = 0; k < members_; ++k) {
      for (int j = 0; j <= k; ++j) {
        Vec entry = splat(j == k);
        for (int f = 0; f < covariance_.fields; ++f) {
          const Vec* gains = &gains_[f * members_];
          entry += gains[k] * gains[j] * correlations_[f * entries_ + triangle(k, j)];
        }
        for (int i = 0; i < j; ++i) entry -= matrix_[triangle(k, i)] * matrix_[triangle(j, i)];
        // The diagonal is stored inverted. No prediction beats the white noise, but rounding might.
        matrix_[triangle(k, j)] =
            j < k ? entry * matrix_[triangle(j, j)] : 1 / sqrt(entry > 1 ? entry : splat(1));
      }
    }
    for (int j = members_ - 1; j >= 0; --j) {
      Vec entry = splat(j + 1 == members_);
      for (int k = j + 1; k < members_; ++k) entry -= row_[k] * matrix_[triangle(k, j)];
      row_[j] = entry * matrix_[triangle(j, j)];
    }
  }

  const Stencil& stencil_;
  const MapCovariance& covariance_;
  const std::span<const CorrelationTable> tables_;
  const std::int64_t pixels_;
  const int members_, entries_;
  int ring_ = 0;
  std::vector<std::vector<std::int32_t>> positions_;
  std::vector<std::int32_t> offsets_;
  std::vector<Vec> gains_, correlations_, matrix_, row_;
  std::vector<std::array<double, 3>> places_;
};

}  // namespace

void whitening_factor(const Stencil& stencil, const MapCovariance& covariance, std::int64_t pixels,
                      float* factor) {
  std::vector<CorrelationTable> tables;
  std::vector<double> spectrum(covariance.lmax + 1);
  for (int f = 0; f < covariance.fields; ++f) {
    (covariance.spectra + f * spectrum.size()).read(spectrum.size(), spectrum.data());
    tables.emplace_back(spectrum);
  }
  run_workers(stencil.ring_count(), [&](TaskQueue& queue, int) {
    RingRegression regression(stencil, covariance, tables, pixels);
    for (std::int64_t ring; queue.pop(ring);) regression.run(ring, factor);
  });
}

}  // namespace jaxlens
