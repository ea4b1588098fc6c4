#include "legendre/recurrence.h"

#include "simd/vec.h"

namespace jaxlens {

void Recurrence::prepare(int steps, double first_scale) {
  steps_ = round_up(steps, kBlock);
  const double *coupling = rows_[kCoupling], *diagonal = rows_[kDiagonal];
  double *scale = rows_[kScale], *slope = rows_[kSlope];
  for (int k = 0; k < steps_; k += kLanes) {
    store(scale + k + 1, load(coupling + k - 1) / load(coupling + k));
  }
  double even = scale[0] = first_scale, odd = scale[1] = first_scale;
  for (int k = 2; k <= steps_; k += 2) {
    scale[k] = even *= scale[k];
    if (k < steps_) scale[k + 1] = odd *= scale[k + 1];
  }
  for (int k = 0; k < steps_; k += kLanes) {
    const Vec ratio = load(scale + k) / (load(coupling + k) * load(scale + k + 1));
    store(slope + k, ratio);
    store(rows_[kOffsetAtZero] + k, -ratio * load(diagonal + k));
    store(rows_[kOffsetAtOne] + k, ratio - ratio * load(diagonal + k));
  }
}

}  // namespace jaxlens
