#include "legendre/recurrence.h"

#include <algorithm>

#include "simd/math.h"

namespace jaxlens {
namespace {

constexpr int kBlock = Recurrence::kBlock;

// Terms below this, against harmonics of order 1, are left out.
constexpr double kNegligible = 1e-14;

// At high m the first values lie far below the smallest double, so they are stored scaled up, to
// between 2^-900 and 2^-300. That is still negligible, so the sums need not mask such lanes. A
// block of steps grows a value by less than 2^150.
constexpr double kRescaleBits = 600, kRescale = 0x1p-600;
constexpr double kCeilingBits = -300, kCeiling = 0x1p-300;

// As many vectors of rings as fit in the registers beside their sums.
template <int kColumns>
constexpr int kVectors = kRegisters / (2 * kColumns);

// The recurrence on kCount vectors of rings, in registers.
template <int kCount>
struct Runner {
  Vec variable[kCount], previous[kCount], current[kCount];

  JAXLENS_INLINE explicit Runner(const Sweep::State* state) {
    JAXLENS_UNROLL
    for (int v = 0; v < kCount; ++v) {
      variable[v] = state[v].variable;
      previous[v] = state[v].previous;
      current[v] = state[v].current;
    }
  }

  JAXLENS_INLINE void save(Sweep::State* state) const {
    JAXLENS_UNROLL
    for (int v = 0; v < kCount; ++v) state[v].previous = previous[v], state[v].current = current[v];
  }

  JAXLENS_INLINE void step(double slope, double offset) {
    JAXLENS_UNROLL
    for (int v = 0; v < kCount; ++v) {
      const Vec next = (variable[v] * slope + offset) * current[v] - previous[v];
      previous[v] = current[v];
      current[v] = next;
    }
  }

  // Moves scaled lanes that have grown one rescaling towards their true value.
  JAXLENS_INLINE void rescale(Sweep::State* state) {
    JAXLENS_UNROLL
    for (int v = 0; v < kCount; ++v) {
      const IntVec grown = (state[v].pending > 0 ? abs(current[v]) : Vec{}) > kCeiling;
      previous[v] = grown ? previous[v] * kRescale : previous[v];
      current[v] = grown ? current[v] * kRescale : current[v];
      state[v].pending = grown ? state[v].pending - 1 : state[v].pending;
    }
  }

  JAXLENS_INLINE static bool any_scaled(const Sweep::State* state) {
    Vec pending = state[0].pending;
    JAXLENS_UNROLL
    for (int v = 1; v < kCount; ++v) pending += state[v].pending;
    return any_greater(pending, Vec{});
  }

  JAXLENS_INLINE bool any_significant() const {
    Vec largest{};
    JAXLENS_UNROLL
    for (int v = 0; v < kCount; ++v) largest = max(largest, abs(previous[v]) + abs(current[v]));
    return any_greater(largest, splat(kNegligible));
  }

  // Calls use(k) with `current` at each step from `begin` to `end`.
  template <typename Use>
  JAXLENS_INLINE void run(const double* slope, const double* offset, std::int64_t begin,
                          std::int64_t end, Sweep::State* state, Use use) {
    std::int64_t k = begin;
    while (k < end) {
      const bool scaled = any_scaled(state);
      for (const std::int64_t stop = scaled ? k + kBlock : end; k < stop; k += 2) {
        use(k);
        step(slope[k], offset[k]);
        use(k + 1);
        step(slope[k + 1], offset[k + 1]);
      }
      if (scaled) rescale(state);
    }
  }
};

// Advances a tile to the last block at whose start it is negligible, and returns that step.
int skip_negligible(const double* slope, const double* offset, int steps, Sweep::State* state) {
  Runner<Sweep::kTileVectors> runner(state);
  if (runner.any_significant()) return 0;
  bool scaled = runner.any_scaled(state);
  for (int k = 0; k < steps; k += kBlock) {
    JAXLENS_UNROLL
    for (int j = 0; j < kBlock; ++j) runner.step(slope[k + j], offset[k + j]);
    if (runner.any_significant()) return k;
    if (scaled) {
      runner.rescale(state);
      scaled = runner.any_scaled(state);
    }
    runner.save(state);
  }
  return steps;
}

}  // namespace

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

Sweep::Sweep(const double* variable, int rings, Recurrence::Origin origin)
    : rings_(rings),
      origin_(origin),
      started_(ceil_div(rings, kTileRings) * kTileVectors),
      running_(started_.size()),
      first_step_(ceil_div(rings, kTileRings)) {
  for (int ring = 0; ring < rings; ++ring) {
    started_[ring / kLanes].variable[ring % kLanes] = variable[ring];
  }
}

void Sweep::start(const Recurrence& recurrence, const double* log2_start, int first_ring) {
  recurrence_ = &recurrence;
  for (int tile = 0; tile < std::ssize(first_step_); ++tile) {
    if (first_ring >= std::min(rings_, (tile + 1) * kTileRings)) {
      first_step_[tile] = recurrence.steps();
      continue;
    }
    State* const state = &started_[tile * kTileVectors];
    for (int v = 0; v < kTileVectors; ++v) {
      const int ring = tile * kTileRings + v * kLanes;
      const Vec index = lane_numbers() + double(ring);
      const IntVec active = (index >= double(first_ring)) & (index < double(rings_));
      const Vec exponent = active ? load(log2_start + ring) : Vec{};
      const Vec pending = max(round((kCeilingBits - exponent) * (1 / kRescaleBits) - 0.5), Vec{});
      state[v].previous = Vec{};
      state[v].current = active ? exp2(exponent + kRescaleBits * pending) : Vec{};
      state[v].pending = pending;
    }
    first_step_[tile] =
        skip_negligible(recurrence.slope(), recurrence.offset(origin_), recurrence.steps(), state);
  }
}

template <int kColumns>
void Sweep::sum_over_steps(RowsView coefficients, RowsView sums) const {
  constexpr int kCount = kVectors<kColumns>;
  for (int first = 0; first < std::ssize(started_); first += kCount) {
    State state[kCount];
    std::copy_n(&started_[first], kCount, state);
    Runner<kCount> runner(state);
    Vec sum[kColumns][kCount] = {};
    runner.run(recurrence_->slope(), recurrence_->offset(origin_),
               first_step_[first / kTileVectors], recurrence_->steps(), state, [&](std::int64_t k) {
                 JAXLENS_UNROLL
                 for (int c = 0; c < kColumns; ++c) {
                   JAXLENS_UNROLL
                   for (int v = 0; v < kCount; ++v) {
                     sum[c][v] += runner.current[v] * coefficients[c][k];
                   }
                 }
               });
    JAXLENS_UNROLL
    for (int c = 0; c < kColumns; ++c) {
      JAXLENS_UNROLL
      for (int v = 0; v < kCount; ++v) store(sums[c] + (first + v) * kLanes, sum[c][v]);
    }
  }
}

template <int kColumns>
void Sweep::sum_over_rings(RowsView values, RowsView coefficients) {
  constexpr int kCount = kVectors<kColumns>;
  // All rings pass through one chunk of steps, so that its partial sums stay in the L1 cache.
  constexpr int kChunk = 20480 / (kColumns * sizeof(Vec));
  static_assert(kChunk % kBlock == 0);
  if (first_step_.empty()) return;
  std::copy(started_.begin(), started_.end(), running_.begin());
  const int steps = recurrence_->steps();
  const int first_step = *std::min_element(first_step_.begin(), first_step_.end());
  Vec partial[kChunk][kColumns];
  for (int begin = first_step; begin < steps; begin += kChunk) {
    const int length = std::min(kChunk, steps - begin);
    const double* slope = recurrence_->slope() + begin;
    const double* offset = recurrence_->offset(origin_) + begin;
    for (int k = 0; k < length; ++k) std::fill_n(partial[k], kColumns, Vec{});
    for (int first = 0; first < std::ssize(running_); first += kCount) {
      const int skipped = std::max(0, first_step_[first / kTileVectors] - begin);
      if (skipped >= length) continue;
      Runner<kCount> runner(&running_[first]);
      Vec value[kColumns][kCount];
      JAXLENS_UNROLL
      for (int c = 0; c < kColumns; ++c) {
        JAXLENS_UNROLL
        for (int v = 0; v < kCount; ++v) value[c][v] = load(values[c] + (first + v) * kLanes);
      }
      runner.run(slope, offset, skipped, length, &running_[first], [&](std::int64_t k) {
        JAXLENS_UNROLL
        for (int c = 0; c < kColumns; ++c) {
          Vec sum = partial[k][c];
          JAXLENS_UNROLL
          for (int v = 0; v < kCount; ++v) sum += runner.current[v] * value[c][v];
          partial[k][c] = sum;
        }
      });
      runner.save(&running_[first]);
    }
    for (int c = 0; c < kColumns; ++c) {
      for (int k = 0; k < length; k += kLanes) {
        Vec square[kLanes];
        JAXLENS_UNROLL
        for (int lane = 0; lane < kLanes; ++lane) square[lane] = partial[k + lane][c];
        transpose(square);
        Vec sum = load(coefficients[c] + begin + k);
        JAXLENS_UNROLL
        for (int lane = 0; lane < kLanes; ++lane) sum += square[lane];
        store(coefficients[c] + begin + k, sum);
      }
    }
  }
}

template void Sweep::sum_over_steps<4>(RowsView, RowsView) const;
template void Sweep::sum_over_steps<8>(RowsView, RowsView) const;
template void Sweep::sum_over_rings<4>(RowsView, RowsView);
template void Sweep::sum_over_rings<8>(RowsView, RowsView);

}  // namespace jaxlens
