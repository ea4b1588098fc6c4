// A three-term recurrence, in the form that takes the fewest operations.
#pragma once

#include "runtime/memory.h"

namespace jaxlens {

// The recurrence  coupling[k] P[k+1] = (x - diagonal[k]) P[k] - coupling[k-1] P[k-1].
// With P[k] = scale[k] p[k] it becomes  p[k+1] = (slope[k] x + offset[k]) p[k] - p[k-1],
// which is two fused multiply-adds.
class Recurrence {
 public:
  static constexpr int kBlock = 8;  // steps between two checks for underflow

  // Rounding x near 1 would shift a ring, so there the variable is x - 1, formed directly.
  enum class Origin { kZero, kOne };

  explicit Recurrence(int most_steps) : rows_(kRows, round_up(most_steps, kBlock)) {}

  // Fill these two for round_up(steps, kBlock) steps, then call prepare().
  double* coupling() { return rows_[kCoupling]; }
  double* diagonal() { return rows_[kDiagonal]; }
  void prepare(int steps, double first_scale);

  int steps() const { return steps_; }  // a multiple of kBlock
  const double* scale() const { return rows_[kScale]; }
  const double* slope() const { return rows_[kSlope]; }
  const double* offset(Origin origin) const {
    return rows_[origin == Origin::kZero ? kOffsetAtZero : kOffsetAtOne];
  }

 private:
  enum { kCoupling, kDiagonal, kScale, kSlope, kOffsetAtZero, kOffsetAtOne, kRows };
  Rows rows_;
  int steps_ = 0;
};

}  // namespace jaxlens
