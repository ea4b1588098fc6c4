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

  // Runs from step `begin` to `end`, calling use(block, j) with `current` at step j of each block.
  template <typename Block, typename Use>
  JAXLENS_INLINE void run(Block* blocks, int begin, int end, Sweep::State* state, Use use) {
    bool scaled = any_scaled(state);
    for (Block* block = blocks + begin / kBlock; block < blocks + end / kBlock; ++block) {
      JAXLENS_UNROLL
      for (int j = 0; j < kBlock; ++j) {
        use(*block, j);
        step(block->slope[j], block->offset[j]);
      }
      if (scaled) [[unlikely]] {
        rescale(state);
        scaled = any_scaled(state);
      }
    }
  }
};

// All that a block of steps reads or updates, so that one pointer addresses it.
template <int kColumns>
struct CoefficientBlock {
  double slope[kBlock], offset[kBlock], coefficient[kColumns][kBlock];
};

template <int kColumns>
struct PartialSumBlock {
  double slope[kBlock], offset[kBlock];
  Vec partial[kBlock][kColumns];
};

JAXLENS_INLINE void copy_block(const double* from, double* to) {
  for (int j = 0; j < kBlock; j += kLanes) store(to + j, load(from + j));
}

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
  earliest_step_ = recurrence.steps();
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
    earliest_step_ = std::min(earliest_step_, first_step_[tile]);
  }
}

template <int kColumns>
void Sweep::sum_over_steps(RowsView coefficients, RowsView sums) {
  constexpr int kCount = kVectors<kColumns>;
  const int steps = recurrence_->steps();
  packed_.resize(std::max<std::size_t>(packed_.size(), steps * (kColumns + 2)));
  auto* const blocks = reinterpret_cast<CoefficientBlock<kColumns>*>(packed_.data());
  for (int k = earliest_step_; k < steps; k += kBlock) {
    auto& block = blocks[k / kBlock];
    copy_block(recurrence_->slope() + k, block.slope);
    copy_block(recurrence_->offset(origin_) + k, block.offset);
    for (int c = 0; c < kColumns; ++c) copy_block(coefficients[c] + k, block.coefficient[c]);
  }
  for (int first = 0; first < std::ssize(started_); first += kCount) {
    State state[kCount];
    std::copy_n(&started_[first], kCount, state);
    Runner<kCount> runner(state);
    Vec sum[kColumns][kCount] = {};
    runner.run(blocks, first_step_[first / kTileVectors], steps, state, [&](auto& block, int j) {
      JAXLENS_UNROLL
      for (int c = 0; c < kColumns; ++c) {
        JAXLENS_UNROLL
        for (int v = 0; v < kCount; ++v) {
          sum[c][v] += runner.current[v] * block.coefficient[c][j];
          keep_in_register(sum[c][v]);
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
  // One vector alone would store a sum for each multiply-add. A whole tile stores a quarter as
  // many, which more than pays for reading its values from the cache.
  constexpr int kCount = kVectors<kColumns> > 1 ? kVectors<kColumns> : kTileVectors;
  // All rings pass through one chunk of steps, so that its partial sums stay in the L1 cache.
  constexpr int kChunk = 20480 / (kColumns * sizeof(Vec));
  static_assert(kChunk % kBlock == 0);
  std::copy(started_.begin(), started_.end(), running_.begin());
  const int steps = recurrence_->steps();
  PartialSumBlock<kColumns> blocks[kChunk / kBlock];
  for (int begin = earliest_step_; begin < steps; begin += kChunk) {
    const int length = std::min(kChunk, steps - begin);
    for (int k = 0; k < length; k += kBlock) {
      auto& block = blocks[k / kBlock];
      copy_block(recurrence_->slope() + begin + k, block.slope);
      copy_block(recurrence_->offset(origin_) + begin + k, block.offset);
      for (auto& partial : block.partial) std::fill_n(partial, kColumns, Vec{});
    }
    for (int first = 0; first < std::ssize(running_); first += kCount) {
      const int skipped = std::max(0, first_step_[first / kTileVectors] - begin);
      if (skipped >= length) continue;
      Runner<kCount> runner(&running_[first]);
      Vec value[kColumns][kCount];
      JAXLENS_UNROLL
      for (int c = 0; c < kColumns; ++c) {
        JAXLENS_UNROLL
        for (int v = 0; v < kCount; ++v) {
          value[c][v] = load(values[c] + (first + v) * kLanes);
          __builtin_prefetch(values[c] + (first + kCount + v) * kLanes);
        }
      }
      for (int v = 0; v < 4 * kCount; ++v)
        __builtin_prefetch(&running_[first].variable + 4 * kCount + v);
      runner.run(blocks, skipped, length, &running_[first], [&](auto& block, int j) {
        JAXLENS_UNROLL
        for (int c = 0; c < kColumns; ++c) {
          Vec sum = block.partial[j][c];
          JAXLENS_UNROLL
          for (int v = 0; v < kCount; ++v) sum += runner.current[v] * value[c][v];
          block.partial[j][c] = sum;
        }
      });
      runner.save(&running_[first]);
    }
    for (int c = 0; c < kColumns; ++c) {
      for (int k = 0; k < length; k += kLanes) {
        Vec square[kLanes];
        JAXLENS_UNROLL
        for (int lane = 0; lane < kLanes; ++lane)
          square[lane] = blocks[k / kBlock].partial[k % kBlock + lane][c];
        transpose(square);
        Vec sum = load(coefficients[c] + begin + k);
        JAXLENS_UNROLL
        for (int lane = 0; lane < kLanes; ++lane) sum += square[lane];
        store(coefficients[c] + begin + k, sum);
      }
    }
  }
}

template void Sweep::sum_over_steps<4>(RowsView, RowsView);
template void Sweep::sum_over_steps<8>(RowsView, RowsView);
template void Sweep::sum_over_rings<4>(RowsView, RowsView);
template void Sweep::sum_over_rings<8>(RowsView, RowsView);

}  // namespace jaxlens
