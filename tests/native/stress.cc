// Drives the thread pool and the kernels from several threads, for the sanitizers. It leaves out
// Python and XLA, whose own synchronization ThreadSanitizer cannot see.
#include <cmath>
#include <cstdio>
#include <numeric>
#include <stdexcept>
#include <thread>

#include "checks.h"
#include "lensing/lens_transform.h"
#include "nufft/point_transform.h"
#include "runtime/cache.h"
#include "runtime/memory.h"
#include "runtime/threads.h"
#include "sht/ring_transform.h"

namespace {

using namespace jaxlens;

void check_pool() {
  for (int round = 0; round < 100; ++round) {
    const PoolLease lease;
    std::vector<int> visits(round);
    parallel_for(round, [&](std::int64_t task) { ++visits[task]; });
    expect(std::ranges::count(visits, 1) == round, "each task runs once");
    try {
      parallel_for(9, [&](std::int64_t task) {
        if (task == round % 9) throw std::runtime_error("from a task");
      });
      expect(false, "a task's exception reaches the caller");
    } catch (const std::runtime_error&) {
    }
  }
}

// With more keys than room, so that values are evicted while others use them.
void check_cache() {
  const PoolLease lease;
  parallel_for(2000, [](std::int64_t task) {
    const int key = task * task % 7;
    expect(*cached<2>(key, [&] { return Doubles(9, key); }) == Doubles(9, key), "a key's value");
  });
}

// `values` is the length of a map with any slopes, which follow it.
template <typename Transform>
void check_adjoint(const Harmonics& harmonics, std::size_t values, Transform transform) {
  Doubles alm = uniform(2 * harmonics.coefficient_rows() * harmonics.size(), -1, 1);
  Doubles maps = uniform(values, -1, 1), forward(values), adjoint(alm.size()), again(alm.size());
  const PoolLease lease;
  transform(Direction::kForward, Sky{view(alm), view(forward)});
  transform(Direction::kAdjoint, Sky{view(adjoint), view(maps)});
  transform(Direction::kAdjoint, Sky{view(again), view(maps)});
  expect(adjoint == again, "the adjoint repeats its bits");
  double difference = std::inner_product(maps.begin(), maps.end(), forward.begin(), 0.0);
  const double size = std::inner_product(forward.begin(), forward.end(), forward.begin(), 0.0);
  for (std::size_t i = 0; i < alm.size(); ++i) {
    const bool order_zero = std::int64_t(i / 2) % harmonics.size() <= harmonics.lmax;
    difference -= (order_zero ? 1 : 2) * alm[i] * adjoint[i];
  }
  expect(std::abs(difference) < 1e-11 * std::sqrt(size * values), "the dot-product identity");
}

void check_kernels(int lmax, int spin) {
  const Harmonics harmonics{lmax, lmax / 4, spin, false};
  const int count = 3 * lmax;
  std::vector<Ring> rings;
  std::int64_t pixels = 0;
  for (int i = 0; i < count; ++i) {
    rings.push_back({3.14159 * i / (count - 1), 0.1 * i, 1, 1 + i % 23});
    pixels += rings.back().nphi;
  }
  const std::int64_t values = harmonics.map_rows() * pixels;
  Doubles alpha = uniform(2 * pixels, -0.2, 0.2), theta = uniform(pixels, 0, 3.14159);
  check_adjoint(harmonics, values, [&](Direction direction, Sky sky) {
    ring_transform(direction, harmonics, rings, {&sky, 1});
  });
  check_adjoint(harmonics, values, [&](Direction direction, Sky sky) {
    point_transform(direction, harmonics, 1e-3, {view(theta), view(alpha), pixels}, {&sky, 1});
  });
  for (const bool slopes : {false, true}) {
    check_adjoint(harmonics, (slopes ? 3 : 1) * values, [&](Direction direction, Sky sky) {
      for (int row = 0; slopes && row < harmonics.map_rows(); ++row) {
        sky.slopes[row] = sky.map + (values + 2 * row * pixels);
      }
      lens_transform(direction, harmonics, 1e-3, rings, view(alpha), slopes, {&sky, 1});
    });
  }
}

// Enough pixels for threads to share a band: by sectors if deflections are small, or by strips.
void check_sectors(double deflection) {
  const Harmonics harmonics{400, 400, 0, false};
  std::vector<Ring> rings;
  for (int i = 0; i < 100; ++i) rings.push_back({1.2 + 0.007 * i, 0.1 * i, 1, 1200});
  rings.push_back({1.3, 6, 1, 500, 7.3e-4});  // an arc
  const std::int64_t pixels = 100 * 1200 + 500;
  Doubles alpha = uniform(2 * pixels, -deflection, deflection);
  check_adjoint(harmonics, pixels, [&](Direction direction, Sky sky) {
    lens_transform(direction, harmonics, 1e-7, rings, view(alpha), false, {&sky, 1});
  });
}

}  // namespace

int main() {
  // With one thread the callers run side by side, and with more they take turns.
  for (const int threads : {1, 4}) {
    set_thread_count(threads);
    std::vector<std::jthread> callers;
    for (const int spin : {0, 2}) {
      callers.emplace_back([=] {
        check_pool();
        check_cache();
        check_kernels(threads == 1 ? 12 : 96, spin);
        release_scratch();
      });
    }
  }
  for (const double deflection : {0.003, 0.2}) check_sectors(deflection);
  std::puts("passed");
}
