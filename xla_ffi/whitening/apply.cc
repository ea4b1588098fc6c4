#include <memory>

#include "runtime/threads.h"
#include "whitening/whitening.h"

namespace jaxlens {

// Each pass writes whole rings, so threads share nothing and the order of every sum is fixed.
void apply_inverse_covariance(const Stencil& stencil, const float* factor, std::int64_t pixels,
                              RealArray map, RealArray result) {
  const float* diagonal = factor + stencil.size() * pixels;
  const std::unique_ptr<double[]> whitened(new double[pixels]);

  run_workers(stencil.ring_count(), [&](TaskQueue& queue, int) {
    std::vector<std::int32_t> positions;
    for (std::int64_t ring; queue.pop(ring);) {
      const std::int64_t start = stencil.start(ring), count = stencil.ring(ring).nphi;
      double* sums = &whitened[start];
      map.visit([&](const auto* values) {
        for (std::int64_t i = 0; i < count; ++i) {
          sums[i] = double(diagonal[start + i]) * values[start + i];
        }
        for (int k = 0; k < stencil.size(); ++k) {
          if (stencil.rings_back(k) > ring) continue;
          stencil.locate(ring, k, positions);
          const auto* from = values + stencil.start(ring - stencil.rings_back(k));
          const float* weights = factor + k * pixels + start;
          for (std::int64_t i = 0; i < count; ++i) {
            if (positions[i] != Stencil::kNone) sums[i] += double(weights[i]) * from[positions[i]];
          }
        }
      });
    }
  });

  run_workers(stencil.ring_count(), [&](TaskQueue& queue, int) {
    std::vector<std::int32_t> positions;
    std::vector<double> sums;
    for (std::int64_t ring; queue.pop(ring);) {
      const std::int64_t start = stencil.start(ring), count = stencil.ring(ring).nphi;
      sums.resize(count);
      for (std::int64_t i = 0; i < count; ++i) sums[i] = diagonal[start + i] * whitened[start + i];
      for (int k = 0; k < stencil.size(); ++k) {
        const std::int64_t later = ring + stencil.rings_back(k);
        if (later >= stencil.ring_count()) continue;
        stencil.locate(later, k, positions);
        const double* from = &whitened[stencil.start(later)];
        const float* weights = factor + k * pixels + stencil.start(later);
        for (std::size_t i = 0; i < positions.size(); ++i) {
          if (positions[i] != Stencil::kNone) sums[positions[i]] += weights[i] * from[i];
        }
      }
      (result + start).write(count, sums.data());
    }
  });
}

}  // namespace jaxlens
