#include "sht/order_stage.h"

#include <algorithm>

#include "runtime/profile.h"

namespace jaxlens {

OrderPlan::OrderPlan(const Harmonics& harmonics, std::span<const double> theta)
    : harmonics(harmonics),
      pairs(theta.size()),
      first_summed(0),
      from_scalar(false),
      tables(harmonics, theta) {}

OrderPlan::OrderPlan(const Harmonics& harmonics, const CoarseRings& rings)
    : harmonics(harmonics),
      pairs(rings.count / 2),
      first_summed(rings.first_pair),
      from_scalar(rings.from_scalar),
      tables(from_scalar ? Harmonics{harmonics.lmax, harmonics.mmax, 0, false} : harmonics,
             rings.summed_colatitudes(), from_scalar ? harmonics.spin : 0) {}

OrderStage::OrderStage(const OrderPlan& plan, Skies skies)
    : plan_(plan),
      skies_(skies),
      legendre_(plan.tables),
      field_(skies.size() * plan.harmonics.map_rows(), plan.pairs),
      scalar_(plan.from_scalar ? skies.size() : 0, plan.pairs) {
  if (plan.from_scalar) raiser_.emplace(plan.harmonics.lmax, plan.harmonics.spin, 2 * plan.pairs);
}

void OrderStage::synthesize(int m) {
  const MeridianPair sums = summed();
  legendre_.synthesize(m, skies_, sums[0].from_column(plan_.first_summed));
  if (m < plan_.harmonics.mmax) {
    legendre_.synthesize(m + 1, skies_, sums[1].from_column(plan_.first_summed));
  } else {
    const int rows = kMeridianRows * skies_.size() * plan_.tables.harmonics.map_rows();
    for (int row = 0; row < rows; ++row) std::fill_n(sums[1][row], plan_.pairs, 0.0);
  }
  if (!raiser_) return;
  const StageTimer timer(Stage::kColatitude);
  for (int sky = 0; sky < std::ssize(skies_); ++sky) {
    raiser_->raise(m, meridian_of(sums, sky), meridian_of(meridians(), 2 * sky));
  }
}

void OrderStage::adjoint(int m) {
  const MeridianPair sums = summed();
  for (int sky = 0; raiser_ && sky < std::ssize(skies_); ++sky) {
    const StageTimer timer(Stage::kColatitude);
    raiser_->adjoint(m, meridian_of(meridians(), 2 * sky), meridian_of(sums, sky));
  }
  for (int j = 0; j < 2 && m + j <= plan_.harmonics.mmax; ++j) {
    legendre_.adjoint(m + j, sums[j].from_column(plan_.first_summed), skies_);
  }
}

void OrderStage::clear_coefficients(int m) const {
  const Harmonics& harmonics = plan_.harmonics;
  const std::int64_t first = harmonics.index(m, m);
  const std::int64_t end = harmonics.index(harmonics.lmax, std::min(m + 1, harmonics.mmax)) + 1;
  for (const Sky& sky : skies_) {
    for (int mode = 0; mode < harmonics.coefficient_rows(); ++mode) {
      (sky.alm + 2 * mode * harmonics.size()).visit([&](auto* alm) {
        std::fill(alm + 2 * first, alm + 2 * end, 0);
      });
    }
  }
}

}  // namespace jaxlens
