// What the native test programs share.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

#include "runtime/real_array.h"

using Doubles = std::vector<double>;

inline void expect(bool condition, const char* what) {
  if (condition) return;
  std::fprintf(stderr, "failed: %s\n", what);
  std::_Exit(1);
}

inline Doubles uniform(std::size_t count, double low, double high) {
  std::mt19937 engine(count);
  Doubles values(count);
  for (double& value : values) value = std::uniform_real_distribution(low, high)(engine);
  return values;
}

template <typename Real>
jaxlens::RealArray view(std::vector<Real>& values) {
  return {values.data(), sizeof(Real) == sizeof(float)};
}
