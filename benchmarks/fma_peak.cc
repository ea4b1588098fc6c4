// Prints the GFlop/s of one core on independent fused multiply-adds that never touch memory.
#include <chrono>
#include <cstdio>

#include "simd/vec.h"

int main() {
  using namespace jaxlens;
  constexpr int kChains = 12;
  constexpr long kSteps = 200'000'000;
  Vec chains[kChains];
  for (int i = 0; i < kChains; ++i) chains[i] = splat(i);
  const auto start = std::chrono::steady_clock::now();
  for (long step = 0; step < kSteps; ++step) {
    JAXLENS_UNROLL
    for (int i = 0; i < kChains; ++i) chains[i] = chains[i] * 0.999 + 0.001;
  }
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  double checksum = 0;
  for (int i = 0; i < kChains; ++i) checksum += chains[i][0];
  std::printf("%g %g\n", 2e-9 * kLanes * kChains * kSteps / elapsed.count(), checksum);
}
