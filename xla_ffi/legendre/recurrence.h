// Three-term recurrences run across many rings at once: the O(lmax^3) part of every transform.
#pragma once

#include <vector>

#include "runtime/memory.h"
#include "simd/vec.h"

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

// Runs a recurrence on a set of rings, a tile of neighbouring rings at a time.
class Sweep {
 public:
  static constexpr int kTileVectors = 4;
  static constexpr int kTileRings = kTileVectors * kLanes;

  Sweep(const double* variable, int rings, Recurrence::Origin origin);

  // Starts from p[0] = 2^log2_start on the rings from `first_ring` on, and from 0 before it, and
  // runs each tile up to the first step that matters. `recurrence` must outlive the sums.
  void start(const Recurrence& recurrence, const double* log2_start, int first_ring);

  // sums[c][ring] = sum over k of coefficients[c][k] p[k](ring). Writes whole tiles.
  template <int kColumns>
  void sum_over_steps(RowsView coefficients, RowsView sums);

  // coefficients[c][k] += sum over rings of values[c][ring] p[k](ring).
  template <int kColumns>
  void sum_over_rings(RowsView values, RowsView coefficients);

  // One vector of rings. Its true values are these times 2^(-kRescaleBits * pending).
  struct State {
    Vec variable, previous, current, pending;
  };

 private:
  int rings_;
  Recurrence::Origin origin_;
  const Recurrence* recurrence_ = nullptr;
  AlignedVector<State> started_, running_;
  std::vector<int> first_step_;  // of each tile
  int earliest_step_ = 0;
  AlignedVector<double> packed_;
};

}  // namespace jaxlens
