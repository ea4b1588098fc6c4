// The parallel loop over m that every transform has.
#pragma once

#include <algorithm>
#include <array>

#include "legendre/legendre.h"
#include "runtime/profile.h"
#include "runtime/threads.h"

namespace jaxlens {

// The meridians of an even order m and of m + 1. Their parities in theta differ, so they can
// share an FFT.
using MeridianPair = std::array<RowsView, 2>;

inline MeridianPair meridian_of(MeridianPair pair, int component) {
  return {meridian_of(pair[0], component), meridian_of(pair[1], component)};
}

class MeridianPairBuffer {
 public:
  MeridianPairBuffer(int components, int length)
      : components_(components), rows_(2 * kMeridianRows * components, length) {}
  MeridianPair view() { return {rows_.view(), meridian_of(rows_.view(), components_)}; }

 private:
  int components_;
  Rows rows_;
};

// Each thread gets a stage from `make_stage`, and calls stage(m, meridians) for even m: after the
// Legendre sums have filled the meridians, or, in the adjoint, to fill them.
template <typename MakeStage>
void for_each_order_pair(Direction direction, const LegendreTables& tables, Skies skies,
                         MakeStage make_stage) {
  const int mmax = tables.harmonics.mmax;
  const int components = skies.size() * tables.harmonics.map_rows();
  run_workers(mmax / 2 + 1, [&](TaskQueue& queue, int) {
    LegendreStage legendre(tables);
    MeridianPairBuffer buffer(components, tables.pairs);
    const MeridianPair meridians = buffer.view();
    auto stage = make_stage();
    const auto run_stage = [&](int m) {
      const StageTimer timer(Stage::kColatitude);
      stage(m, meridians);
    };
    for (std::int64_t task; queue.pop(task);) {
      const int m = 2 * task;
      if (direction == Direction::kAdjoint) {
        run_stage(m);
        legendre.adjoint(m, meridians[0], skies);
        if (m < mmax) legendre.adjoint(m + 1, meridians[1], skies);
        continue;
      }
      legendre.synthesize(m, skies, meridians[0]);
      if (m < mmax) {
        legendre.synthesize(m + 1, skies, meridians[1]);
      } else {
        for (int row = 0; row < kMeridianRows * components; ++row) {
          std::fill_n(meridians[1][row], tables.pairs, 0.0);
        }
      }
      run_stage(m);
    }
    finish_streams();
  });
}

// Calls `use` on consecutive groups of skies that share the set-up of a transform, as many as
// keep its scratch within bounds.
template <typename Use>
void for_each_group(Skies skies, const Harmonics& harmonics, double bytes_per_component, Use use) {
  // More components would share a little more, but their bands would fall out of the cache.
  constexpr double kMostComponents = 4, kMostBytes = 1.25e9;
  const int components = std::min(kMostComponents, kMostBytes / bytes_per_component);
  const std::size_t size = components < 2 ? 1 : components / 2 * 2 / harmonics.map_rows();
  for (std::size_t first = 0; first < skies.size(); first += size) {
    use(skies.subspan(first, std::min(size, skies.size() - first)));
  }
}

}  // namespace jaxlens
