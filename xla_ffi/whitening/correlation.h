// The correlation function of an isotropic scalar field, as a table of cubics in the chord.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <vector>

namespace jaxlens {

class CorrelationTable {
 public:
  explicit CorrelationTable(std::span<const double> spectrum);

  double operator()(double chord) const {
    const double position = chord * intervals_per_unit_;
    const int index = std::min<int>(position, cubics_.size() - 1);
    const double t = position - index;
    const auto& c = cubics_[index];
    return c[0] + t * (c[1] + t * (c[2] + t * c[3]));
  }

 private:
  double intervals_per_unit_;
  std::vector<std::array<double, 4>> cubics_;
};

}  // namespace jaxlens
