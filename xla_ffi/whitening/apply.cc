#include <algorithm>
#include <stdexcept>

#include "runtime/threads.h"
#include "simd/vec.h"
#include "whitening/whitening.h"

namespace jaxlens {
namespace {

// In longest rings. All but about 1% of the rows then stay within half a block of their own.
constexpr int kBlockRings = 64;

struct FarRow {
  std::int64_t pixel;
  double whitened;
};

// Adds a multiple of one row of U.
JAXLENS_INLINE void spread(SparseFactor factor, std::int64_t pixel, double whitened, double* sums) {
  const float* weights = factor.weights + pixel * factor.members;
  const std::int32_t* offsets = factor.offsets + pixel * factor.members;
  for (int k = 0; k < factor.members; ++k) sums[pixel + offsets[k]] += weights[k] * whitened;
}

template <typename Real>
void apply_block(SparseFactor factor, std::int64_t first, std::int64_t length, const Real* map,
                 double* sums, std::vector<FarRow>& far) {
  for (std::int64_t pixel = first; pixel < std::min(first + length, factor.pixels); ++pixel) {
    const float* weights = factor.weights + pixel * factor.members;
    const std::int32_t* offsets = factor.offsets + pixel * factor.members;
    if (weights[0] == 0) continue;
    std::int32_t lowest = 0, highest = 0;
    for (int k = 0; k < factor.members; ++k) {
      lowest = std::min(lowest, offsets[k]), highest = std::max(highest, offsets[k]);
    }
    if (pixel + lowest < 0 || pixel + highest >= factor.pixels) {
      throw std::invalid_argument("expected neighbours within the map");
    }
    double parts[2] = {};
    for (int k = 0; k < factor.members; k += 2) {
      for (const int j : {0, 1}) parts[j] += double(weights[k + j]) * map[pixel + offsets[k + j]];
    }
    if (pixel + lowest >= first - length / 2 && pixel + highest < first + length + length / 2) {
      spread(factor, pixel, parts[0] + parts[1], sums);
    } else {
      far.push_back({pixel, parts[0] + parts[1]});
    }
  }
}

}  // namespace

// Even blocks go first, then odd ones, and then the rows that reach further. So threads share
// nothing, the order of every sum is fixed, and U is read from memory only once.
void apply_inverse_covariance(Rings rings, SparseFactor factor, RealArray map, RealArray result) {
  const std::int64_t length = kBlockRings * std::ranges::max(rings, {}, &Ring::nphi).nphi;
  const std::int64_t blocks = ceil_div(factor.pixels, length);
  std::vector<double> wider(result.single() ? factor.pixels : 0);
  double* sums = result.single()
                     ? wider.data()
                     : result.visit([](void* data) { return static_cast<double*>(data); });
  parallel_for(blocks, [&](std::int64_t block) {
    std::fill(sums + block * length, sums + std::min((block + 1) * length, factor.pixels), 0.0);
  });
  std::vector<std::vector<FarRow>> far(blocks);
  for (const int parity : {0, 1}) {
    parallel_for((blocks + 1 - parity) / 2, [&](std::int64_t task) {
      const std::int64_t block = 2 * task + parity;
      map.visit([&](const auto* values) {
        apply_block(factor, block * length, length, values, sums, far[block]);
      });
    });
  }
  for (const std::vector<FarRow>& rows : far) {
    for (const FarRow& row : rows) spread(factor, row.pixel, row.whitened, sums);
  }
  if (result.single()) result.write(factor.pixels, sums);
}

}  // namespace jaxlens
