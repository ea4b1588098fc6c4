// Between the coefficients of two orders and their meridians.
#pragma once

#include <optional>

#include "legendre/legendre.h"
#include "sht/coarse_rings.h"
#include "sht/spin_raiser.h"

namespace jaxlens {

// What all threads share.
struct OrderPlan {
  // For these northern colatitudes, ascending.
  OrderPlan(const Harmonics& harmonics, std::span<const double> theta);
  OrderPlan(const Harmonics& harmonics, const CoarseRings& rings);

  Harmonics harmonics;
  int pairs;         // the length of a meridian
  int first_summed;  // the pair that is the first of `tables`. Those outside them are zero.
  bool from_scalar;
  LegendreTables tables;
};

// One thread's workspace, for an even order m and m + 1.
class OrderStage {
 public:
  OrderStage(const OrderPlan& plan, Skies skies);

  MeridianPair meridians() { return field_.view(); }
  void synthesize(int m);
  // Overwrites the meridians.
  void adjoint(int m);
  // The adjoint of meridians that are zero.
  void clear_coefficients(int m) const;

 private:
  MeridianPair summed() { return (plan_.from_scalar ? scalar_ : field_).view(); }

  const OrderPlan& plan_;
  Skies skies_;
  LegendreStage legendre_;
  MeridianPairBuffer field_, scalar_;
  std::optional<SpinRaiser> raiser_;
};

}  // namespace jaxlens
