#include <algorithm>
#include <stdexcept>

#include "runtime/memory.h"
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
  const float* weights = factor.weights + pixel * kMembers;
  const std::int32_t* offsets = factor.offsets + pixel * kMembers;
  JAXLENS_UNROLL
  for (int k = 0; k < kMembers; ++k) sums[pixel + offsets[k]] += weights[k] * whitened;
}

template <typename Real>
void apply_block(SparseFactor factor, std::int64_t first, std::int64_t length, const Real* map,
                 double* sums, std::vector<FarRow>& far) {
  for (std::int64_t pixel = first; pixel < std::min(first + length, factor.pixels); ++pixel) {
    const float* weights = factor.weights + pixel * kMembers;
    const std::int32_t* offsets = factor.offsets + pixel * kMembers;
    if (weights[0] == 0) continue;
    std::int32_t lowest = 0, highest = 0;
    _Pragma("GCC unroll 1") for (int k = 0; k < kMembers; ++k) {  // as vectors
      lowest = std::min(lowest, offsets[k]), highest = std::max(highest, offsets[k]);
    }
    if (pixel + lowest < 0 || pixel + highest >= factor.pixels) {
      throw std::invalid_argument("expected neighbours within the map");
    }
    double parts[4] = {};
    JAXLENS_UNROLL
    for (int k = 0; k < kMembers; ++k) parts[k % 4] += double(weights[k]) * map[pixel + offsets[k]];
    const double whitened = (parts[0] + parts[1]) + (parts[2] + parts[3]);
    if (pixel + lowest >= first - length / 2 && pixel + highest < first + length + length / 2) {
      spread(factor, pixel, whitened, sums);
    } else {
      far.push_back({pixel, whitened});
    }
  }
}

}  // namespace

// Even blocks go first, then odd ones, and then the rows that reach further. So threads share
// nothing, the order of every sum is fixed, and U is read from memory only once.
void apply_inverse_covariance(Rings rings, SparseFactor factor, RealArray map, RealArray result) {
  const std::int64_t length = kBlockRings * std::ranges::max(rings, {}, &Ring::nphi).nphi;
  const std::int64_t blocks = ceil_div(factor.pixels, length);
  const Scratch wider(Scratch::Kind::kSpectra, result.single() * factor.pixels * sizeof(double));
  double* sums = result.single()
                     ? wider.as<double>()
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
  parallel_for(result.single() * blocks, [&](std::int64_t block) {
    const std::int64_t first = block * length;
    (result + first).write(std::min(length, factor.pixels - first), sums + first);
  });
}

}  // namespace jaxlens
