#include "legendre/scalar_sums.h"

#include <algorithm>
#include <cmath>

#include "legendre/meridian.h"

namespace jaxlens {

using Tables = LegendreTables;

ScalarSums::ScalarSums(const LegendreTables& tables)
    : tables_(tables),
      recurrence_(tables.padded_lmax() / 2),
      log2_start_(1, tables.pairs),
      lowered_(8, tables.padded_lmax()),
      by_step_(8, tables.padded_lmax() / 2) {
  const auto add = [&](int first, int end, Recurrence::Origin origin, Arithmetic arithmetic) {
    const double* variable = tables.by_pair[Tables::kVariable] + first;
    if (end > first) ranges_.push_back({first, Sweep(variable, end - first, origin, arithmetic)});
  };
  const Arithmetic least = tables.harmonics.arithmetic;
  const Arithmetic unmixed = least == Arithmetic::kMixed ? Arithmetic::kDouble : least;
  add(tables.spin_end, tables.polar_end, Recurrence::Origin::kOne, unmixed);
  add(tables.polar_end, tables.mixed_end, Recurrence::Origin::kZero, Arithmetic::kMixed);
  add(tables.mixed_end, tables.pairs, Recurrence::Origin::kZero, unmixed);
}

void ScalarSums::set_order(int m, const double* epsilon) {
  const int spin = tables_.harmonics.spin;
  const int steps = round_up((tables_.harmonics.lmax + spin - m) / 2 + 1, Recurrence::kBlock);
  m_ = m;
  epsilon_ = epsilon;
  degrees_ = 2 * steps;
  first_pair_ = std::max(tables_.first_pair(m), tables_.spin_end);

  double* __restrict coupling = recurrence_.coupling();
  double* __restrict diagonal = recurrence_.diagonal();
  for (int k = 0; k < steps; ++k) {
    const double* e = epsilon + 2 * k;
    coupling[k] = e[2] * e[3];
    diagonal[k] = e[1] * e[1] + e[2] * e[2];
  }
  // The Condon-Shortley sign, and the sign that a spin field carries by convention.
  const bool negative = (m + (spin > 0 ? spin + 1 : 0)) % 2;
  recurrence_.prepare(steps, negative ? -1 : 1);

  const double log2_factor = tables_.by_degree[Tables::kLog2Sectoral][m] - std::log2(epsilon[1]);
  const double* log2_sin = tables_.by_pair[Tables::kLog2Sin];
  double* log2_start = log2_start_[0];
  for (int i = first_pair_; i < tables_.pairs; ++i) {
    log2_start[i] = (m - spin) * log2_sin[i] + log2_factor;
  }
  for (auto& [first, sweep] : ranges_) {
    sweep.start(recurrence_, log2_start + first, first_pair_ - first);
  }
}

// Forward: the gradient and curl modes of sin(theta) times a field of this spin, as a field of
// the spin below. Each moves to its neighbouring degrees, and i m times it to the other mode.
template <Direction kDirection>
void ScalarSums::lower_spin(int spin, RowsView from, RowsView to) const {
  const double* to_above = tables_.lowering[3 * (spin - 1) + Tables::kToAbove] + m_;
  const double* to_same = tables_.lowering[3 * (spin - 1) + Tables::kToSame] + m_;
  const double* to_below = tables_.lowering[3 * (spin - 1) + Tables::kToBelow] + m_;
  constexpr bool kForward = kDirection == Direction::kForward;
  const double* const epsilon = epsilon_;
  const double m = m_;
  for (int j = 0; j < degrees_; j += kLanes) {
    const Vec below = load(epsilon + j) * load(kForward ? to_above + j - 1 : to_below + j);
    const Vec above = load(epsilon + j + 1) * load(kForward ? to_below + j + 1 : to_above + j);
    const Vec same = m * load(to_same + j);
    JAXLENS_UNROLL
    for (int row = 0; row < 4; ++row) {
      const Vec other_mode = (row == 0 || row == 3 ? same : -same) * load(from[3 - row] + j);
      store(to[row] + j,
            below * load(from[row] + j - 1) + above * load(from[row] + j + 1) + other_mode);
    }
  }
  for (int row = 0; row < 4; ++row) to[row][degrees_] = 0;
}

void ScalarSums::synthesize(RowsView by_degree, int components, RowsView meridians) {
  for (int spin = tables_.harmonics.spin; spin > 0; --spin) {
    const RowsView lowered = lowered_.view().from_row(4 * (spin % 2));
    lower_spin<Direction::kForward>(spin, by_degree, lowered);
    by_degree = lowered;
  }
  // The even sum takes a meridian's northern rows for now, and the odd sum its southern rows.
  const RowsView by_step = by_step_.view();
  const double *scale = recurrence_.scale(), *epsilon = epsilon_;
  for (int row = 0; row < 2 * components; ++row) {
    const double* a = by_degree[row];
    double* __restrict even = meridian_of(by_step, row / 2)[kNorthRe + row % 2];
    double* __restrict odd = meridian_of(by_step, row / 2)[kSouthRe + row % 2];
    for (int k = 0; k < degrees_ / 2; ++k) {
      even[k] = scale[k] * (epsilon[2 * k + 1] * a[2 * k] + epsilon[2 * k + 2] * a[2 * k + 2]);
      odd[k] = scale[k] * a[2 * k + 1];
    }
  }
  const auto sum = components == 1 ? &Sweep::sum_over_steps<4> : &Sweep::sum_over_steps<8>;
  for (auto& [first, sweep] : ranges_) (sweep.*sum)(by_step, meridians.from_column(first));

  const double* cos = tables_.by_pair[Tables::kCos];
  for (int row = 0; row < 2 * components; ++row) {
    double* __restrict north = meridian_of(meridians, row / 2)[kNorthRe + row % 2];
    double* __restrict south = meridian_of(meridians, row / 2)[kSouthRe + row % 2];
    for (int i = first_pair_; i < tables_.pairs; ++i) {
      const double even = north[i], odd = cos[i] * south[i];
      north[i] = even + odd;
      south[i] = even - odd;
    }
  }
}

void ScalarSums::adjoint(RowsView meridians, int components, RowsView by_degree) {
  const double* cos = tables_.by_pair[Tables::kCos];
  for (int row = 0; row < 2 * components; ++row) {
    double* __restrict even = meridian_of(meridians, row / 2)[kNorthRe + row % 2];
    double* __restrict odd = meridian_of(meridians, row / 2)[kSouthRe + row % 2];
    for (int i = first_pair_; i < tables_.pairs; ++i) {
      const double north = even[i], south = odd[i];
      even[i] = north + south;
      odd[i] = cos[i] * (north - south);
    }
  }
  const RowsView by_step = by_step_.view();
  for (int row = 0; row < 4 * components; ++row) std::fill_n(by_step[row], degrees_ / 2, 0.0);
  const auto sum = components == 1 ? &Sweep::sum_over_rings<4> : &Sweep::sum_over_rings<8>;
  for (auto& [first, sweep] : ranges_) (sweep.*sum)(meridians.from_column(first), by_step);

  const int spin = tables_.harmonics.spin;
  const auto at_spin = [&](int s) {
    return s == spin ? by_degree : lowered_.view().from_row(4 * (s % 2));
  };
  const double *scale = recurrence_.scale(), *epsilon = epsilon_;
  for (int row = 0; row < 2 * components; ++row) {
    double* __restrict a = at_spin(0)[row];
    const double* even = meridian_of(by_step, row / 2)[kNorthRe + row % 2];
    const double* odd = meridian_of(by_step, row / 2)[kSouthRe + row % 2];
    for (int k = 0; k < degrees_ / 2; ++k) {
      a[2 * k] =
          epsilon[2 * k + 1] * scale[k] * even[k] + epsilon[2 * k] * scale[k - 1] * even[k - 1];
      a[2 * k + 1] = scale[k] * odd[k];
    }
    a[degrees_] = 0;
  }
  for (int s = 1; s <= spin; ++s) lower_spin<Direction::kAdjoint>(s, at_spin(s - 1), at_spin(s));
}

}  // namespace jaxlens
