// Checks the transforms and their adjoints against direct sums. It needs neither Python nor XLA,
// so it can be cross-compiled and run on an emulator.
#include <limits>
#include <string>

#include "checks.h"
#include "direct_sums.h"
#include "lensing/lens_transform.h"
#include "nufft/point_transform.h"
#include "runtime/threads.h"
#include "sht/ring_transform.h"

namespace {

using namespace jaxlens;
using direct::Source;
using direct::Transformed;

constexpr double kPi = std::numbers::pi;
int comparisons = 0, failures = 0;

// Values that single precision holds exactly, so that one direct sum serves both precisions.
Doubles uniform_floats(std::size_t count, double low, double high) {
  Doubles values = uniform(count, low, high);
  for (double& value : values) value = std::ldexp(std::trunc(std::ldexp(value, 20)), -20);
  return values;
}

template <typename Real>
std::vector<Real> as(const Doubles& values) {
  return {values.begin(), values.end()};
}

template <typename Real>
void compare(const std::vector<Real>& actual, const Doubles& expected, double tolerance,
             const std::string& name) {
  double error = 0, size = 0;
  for (std::size_t i = 0; i < expected.size(); ++i) {
    error += (actual[i] - expected[i]) * (actual[i] - expected[i]);
    size += expected[i] * expected[i];
  }
  ++comparisons;
  if (std::sqrt(error / size) <= tolerance) return;
  ++failures;
  std::fprintf(stderr, "failed: %s: error %.2e > %.0e\n", name.c_str(), std::sqrt(error / size),
               tolerance);
}

// One transform, whose direct sums are made once for all precisions and numbers of threads.
class Case {
 public:
  Case(const std::string& name, const Harmonics& h, const std::vector<Source>& sources)
      : name_(name + ", lmax " + std::to_string(h.lmax) + ", spin " + std::to_string(h.spin) +
              (h.gradient_only ? ", gradient only" : "")),
        given_{uniform_floats(h.map_rows() * sources.size(), -1, 1),
               uniform_floats(2 * h.coefficient_rows() * h.size(), -1, 1)},
        expected_(direct::both_ways(h, sources, given_)) {}

  template <typename Real, typename Transform>
  void check(double tolerance, Transform transform) const {
    constexpr Real kUnwritten = std::numeric_limits<Real>::quiet_NaN();
    std::vector<Real> alm = as<Real>(given_.alm), map = as<Real>(given_.map);
    for (const int threads : {1, 4}) {
      set_thread_count(threads);
      const PoolLease lease;
      std::vector<Real> forward(map.size(), kUnwritten), adjoint(alm.size(), kUnwritten);
      transform(Direction::kForward, Sky{view(alm), view(forward)});
      transform(Direction::kAdjoint, Sky{view(adjoint), view(map)});
      const std::string name = name_ + ", " + std::to_string(8 * sizeof(Real)) + " bits, " +
                               std::to_string(threads) + " threads";
      compare(forward, expected_.map, tolerance, name);
      compare(adjoint, expected_.alm, tolerance, name + ", adjoint");
    }
  }

  // transform(direction, sky, epsilon, zero), where `zero` has the type of the arrays.
  template <typename Transform>
  void check_each_epsilon(Transform transform) const {
    for (const double epsilon : {1e-2, 1e-5, 1e-8, 1e-12}) {  // from the narrowest to the widest
      check<double>(epsilon, [&](Direction to, Sky sky) { transform(to, sky, epsilon, 0.0); });
    }
    check<float>(1e-5, [&](Direction to, Sky sky) { transform(to, sky, 1e-5, 0.0f); });
  }

 private:
  std::string name_;
  Transformed given_, expected_;
};

std::vector<Ring> rings_between(double north, double south, int count, int longest) {
  std::vector<Ring> rings;
  for (int i = 0; i < count; ++i) {
    const double theta = std::lerp(north, south, i / (count - 1.0));
    rings.push_back({.theta = theta, .phi0 = 0.7 * i, .weight = 1, .nphi = 1 + 7 * i % longest});
  }
  return rings;
}

std::vector<Source> pixels_of(Rings rings) {
  std::vector<Source> pixels;
  for (const Ring& ring : rings) {
    for (int j = 0; j < ring.nphi; ++j) {
      pixels.push_back(
          {ring.theta, ring.phi0 + 2 * std::numbers::pi_v<long double> * j / ring.nphi});
    }
  }
  return pixels;
}

void check_rings(const std::string& sky_name, const Harmonics& harmonics, Rings rings) {
  const Case sums("rings on " + sky_name, harmonics, pixels_of(rings));
  const auto transform = [&](Direction direction, Sky sky) {
    ring_transform(direction, harmonics, rings, {&sky, 1});
  };
  sums.check<double>(1e-12, transform);
  sums.check<float>(1e-6, transform);
  Harmonics rough = harmonics;
  rough.arithmetic = Arithmetic::kRough;
  sums.check<float>(1e-4, [&](Direction direction, Sky sky) {
    ring_transform(direction, rough, rings, {&sky, 1});
  });
}

void check_points(const std::string& sky_name, const Harmonics& harmonics, Rings rings) {
  constexpr int kCount = 101;
  const Doubles theta = uniform_floats(kCount, rings.front().theta, rings.back().theta);
  const Doubles phi = uniform_floats(kCount + 1, -7, 7);
  std::vector<Source> sources;
  for (int i = 0; i < kCount; ++i) sources.push_back({theta[i], phi[i]});
  Case("points on " + sky_name, harmonics, sources)
      .check_each_epsilon([&]<typename Real>(Direction direction, Sky sky, double epsilon, Real) {
        std::vector<Real> own_theta = as<Real>(theta), own_phi = as<Real>(phi);
        point_transform(direction, harmonics, epsilon, {view(own_theta), view(own_phi), kCount},
                        {&sky, 1});
      });
}

void check_lensing(const std::string& sky_name, const Harmonics& harmonics, Rings rings,
                   double deflection) {
  std::vector<Source> sources = pixels_of(rings);
  const std::size_t pixels = sources.size();
  const Doubles alpha = uniform_floats(2 * pixels, -deflection, deflection);
  for (std::size_t p = 0; p < pixels; ++p) {
    sources[p] = direct::deflected(sources[p], alpha[p], alpha[pixels + p]);
  }
  Case("lensing on " + sky_name, harmonics, sources)
      .check_each_epsilon([&]<typename Real>(Direction direction, Sky sky, double epsilon, Real) {
        std::vector<Real> own_alpha = as<Real>(alpha);
        lens_transform(direction, harmonics, epsilon, rings, view(own_alpha), false, {&sky, 1});
      });
}

void check_all(const std::string& sky_name, const Harmonics& harmonics, Rings rings,
               double deflection) {
  check_rings(sky_name, harmonics, rings);
  check_points(sky_name, harmonics, rings);
  check_lensing(sky_name, harmonics, rings, deflection);
}

void check_subnormals() {
  const volatile double tiny = std::numeric_limits<double>::min();
  const PoolLease lease;
  parallel_for(64, [&](std::int64_t) { expect(tiny / 4 == 0, "workers flush subnormal numbers"); });
  expect(tiny / 4 > 0, "the caller gets its own arithmetic back");
}

}  // namespace

int main() {
  const std::pair<int, bool> fields[] = {{0, false}, {1, false}, {1, true}, {2, false}, {2, true}};
  for (const auto& [spin, gradient_only] : fields) {
    // Large deflections cross the poles, and small ones take the kernels' series.
    check_all("the full sky", {21, 21, spin, gradient_only}, rings_between(0, kPi, 23, 19), 0.3);
    check_all("a band", {48, 41, spin, gradient_only}, rings_between(2.3, 2.5, 9, 31), 0.003);
    // So many rings are resampled from fewer.
    check_rings("dense rings", {9, 4, spin, gradient_only}, rings_between(0, kPi, 1501, 1));
  }
  // Enough rows for several bands, and orders whose recurrences start below the smallest double.
  check_all("the full sky", {200, 200, 2, false}, rings_between(0.01, 3.1, 17, 5), 0.003);
  check_subnormals();
  std::printf("%d of %d comparisons passed\n", comparisons - failures, comparisons);
  return failures > 0;
}
