// Legendre sums of scalar harmonics, two degrees to a step (Ishioka 2018), for any low spin.
//
// The harmonics of odd l - m, divided by x = cos(theta), obey a recurrence in x^2, and each even
// one is a sum of two of them. So one recurrence serves both parities and both hemispheres.
// A spin-s field times sin^s(theta) is a pair of scalar fields, which share that recurrence too.
#pragma once

#include "legendre/sweep.h"
#include "legendre/tables.h"

namespace jaxlens {

// Covers the pairs from tables.spin_end on. `by_degree` is the real and imaginary rows of one or
// two components, from l = m, and zero after lmax.
class ScalarSums {
 public:
  explicit ScalarSums(const LegendreTables& tables);

  // `epsilon` is sqrt((l^2 - m^2) / (4 l^2 - 1)) from l = m, and must outlive the sums.
  void set_order(int m, const double* epsilon);

  void synthesize(RowsView by_degree, int components, RowsView meridians);
  // Overwrites `meridians`, and sets `by_degree`.
  void adjoint(RowsView meridians, int components, RowsView by_degree);

 private:
  struct Range {
    int first_pair;
    Sweep sweep;
  };

  template <Direction kDirection>
  void lower_spin(int spin, RowsView from, RowsView to) const;

  const LegendreTables& tables_;
  int m_ = 0, first_pair_ = 0, degrees_ = 0;
  const double* epsilon_ = nullptr;
  Recurrence recurrence_;
  std::vector<Range> ranges_;
  Rows log2_start_, lowered_, by_step_;
};

}  // namespace jaxlens
