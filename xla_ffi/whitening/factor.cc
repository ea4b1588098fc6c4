#include <algorithm>

#include "runtime/threads.h"
#include "simd/vec.h"
#include "whitening/correlation.h"
#include "whitening/neighbours.h"
#include "whitening/whitening.h"

namespace jaxlens {
namespace {

constexpr int triangle(int row, int column) { return row * (row + 1) / 2 + column; }

// Finds rows of U, with a pixel in each lane. Here the pixel is the last member of its regression.
class Regression {
 public:
  Regression(const RankedPixels& pixels, const MapCovariance& covariance,
             std::span<const CorrelationTable> tables, SparseFactor factor)
      : pixels_(pixels),
        covariance_(covariance),
        tables_(tables),
        factor_(factor),
        places_(kMembers),
        gains_(tables.size() * kMembers),
        matrix_(triangle(kMembers, 0)),
        row_(kMembers) {}

  void run(int ring, std::int64_t count) {
    const std::int64_t first = pixels_.first_pixel(ring);
    std::fill_n(factor_.weights + first * kMembers, count * kMembers, 0.0f);
    std::fill_n(factor_.offsets + first * kMembers, count * kMembers, 0);
    for (std::int64_t position = 0; position < count; ++position) {
      if (!pixels_.is_observed(first + position)) continue;
      pixels_.find_neighbours(ring, position, kMembers - 1, neighbours_);
      add(first + position);
      if (lanes_ == kLanes) finish();
    }
    if (lanes_ > 0) finish();
  }

 private:
  // Missing members get no gain, which leaves them out.
  void add(std::int64_t pixel) {
    const int lane = lanes_++;
    waiting_[lane] = pixel;
    covariance_.gains.visit([&](const auto* gains) {
      for (int k = 0; k < kMembers; ++k) {
        const bool is_neighbour = k < std::ssize(neighbours_);
        const std::int64_t member = is_neighbour ? neighbours_[k].pixel : pixel;
        factor_.offsets[index(pixel, k)] = member - pixel;
        for (int axis = 0; axis < 3; ++axis) places_[k][axis][lane] = pixels_.place(member)[axis];
        for (int f = 0; f < covariance_.fields; ++f) {
          gains_[f * kMembers + k][lane] =
              is_neighbour || k + 1 == kMembers ? gains[f * factor_.pixels + member] : 0;
        }
      }
    });
  }

  void finish() {
    correlate();
    factorize();
    back_substitute();
    for (int lane = 0; lane < lanes_; ++lane) {
      for (int k = 0; k < kMembers; ++k) factor_.weights[index(waiting_[lane], k)] = row_[k][lane];
    }
    lanes_ = 0;
  }

  std::int64_t index(std::int64_t pixel, int k) const { return (pixel + 1) * kMembers - 1 - k; }

  void correlate() {
    for (int k = 0; k < kMembers; ++k) {
      for (int j = 0; j <= k; ++j) {
        const Vec x = places_[k][0] - places_[j][0], y = places_[k][1] - places_[j][1],
                  z = places_[k][2] - places_[j][2], chord = sqrt(x * x + y * y + z * z);
        Vec entry = splat(j == k);
        for (int f = 0; f < covariance_.fields; ++f) {
          entry += gains_[f * kMembers + k] * gains_[f * kMembers + j] * tables_[f](chord);
        }
        matrix_[triangle(k, j)] = entry;
      }
    }
  }

  // Cholesky's factor, with the diagonal inverted. The entries of a column do not wait for each
  // other, as those of a row would.
  void factorize() {
    for (int j = 0; j < kMembers; ++j) {
      const Vec* pivot = &matrix_[triangle(j, 0)];
      for (int k = j; k < kMembers; ++k) {
        Vec* row = &matrix_[triangle(k, 0)];
        Vec entry = row[j];
        for (int i = 0; i < j; ++i) entry -= row[i] * pivot[i];
        // No prediction beats the white noise, but rounding might.
        row[j] = k > j ? entry * pivot[j] : 1 / sqrt(max(entry, splat(1)));
      }
    }
  }

  // The last row of that factor's inverse.
  void back_substitute() {
    std::ranges::fill(row_, Vec{});
    row_.back() = splat(1);
    for (int k = kMembers - 1; k >= 0; --k) {
      const Vec weight = row_[k] *= matrix_[triangle(k, k)];
      for (int j = 0; j < k; ++j) row_[j] -= weight * matrix_[triangle(k, j)];
    }
  }

  const RankedPixels& pixels_;
  const MapCovariance& covariance_;
  const std::span<const CorrelationTable> tables_;
  const SparseFactor factor_;
  int lanes_ = 0;
  std::int64_t waiting_[kLanes];
  std::vector<Neighbour> neighbours_;
  std::vector<std::array<Vec, 3>> places_;
  std::vector<Vec> gains_, matrix_, row_;
};

}  // namespace

void whitening_factor(Rings rings, const MapCovariance& covariance, SparseFactor factor) {
  std::vector<CorrelationTable> tables;
  std::vector<double> spectrum(covariance.lmax + 1);
  for (int f = 0; f < covariance.fields; ++f) {
    (covariance.spectra + f * spectrum.size()).read(spectrum.size(), spectrum.data());
    tables.emplace_back(spectrum);
  }
  const RankedPixels pixels(rings, covariance.gains);
  run_workers(rings.size(), [&](TaskQueue& queue, int) {
    Regression regression(pixels, covariance, tables, factor);
    for (std::int64_t ring; queue.pop(ring);) regression.run(ring, rings[ring].nphi);
  });
}

}  // namespace jaxlens
