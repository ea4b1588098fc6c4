#include "legendre/rough_sweep.h"

#include <algorithm>

namespace jaxlens {
namespace {

using tile::kBlock;
using State = RoughSweep::State;
constexpr int kWides = Launches::kWides, kWideLanes = kLanesOf<Wide>;
constexpr int kTileRings = kWides * kWideLanes;
using Runner = tile::Runner<kWides, Wide>;

// The columns that one run of the recurrence serves. They fill half of the registers.
template <int kColumns>
constexpr int kTogether = std::min(kColumns, kRegisters / 4);

// `coefficients` has kBlock steps of each column in turn.
template <int kCount>
[[gnu::noinline]] void add_steps(const float* terms, const float* coefficients, int blocks,
                                 State* state, Wide (&total)[kCount][kWides]) {
  Runner runner(state);
  Wide sums[kCount][kWides];
  JAXLENS_UNROLL
  for (int i = 0; i < kCount * kWides; ++i)
    sums[i / kWides][i % kWides] = total[i / kWides][i % kWides];
  for (; blocks > 0; --blocks, terms += 2 * kBlock, coefficients += kCount * kBlock) {
    JAXLENS_UNROLL
    for (int j = 0; j < kBlock; ++j) {
      runner.step(terms[j], terms[kBlock + j]);
      JAXLENS_UNROLL
      for (int i = 0; i < kCount * kWides; ++i) {
        Wide& sum = sums[i / kWides][i % kWides];
        sum += runner.previous[i % kWides] * coefficients[i / kWides * kBlock + j];
        keep_in_register(sum);
      }
    }
  }
  JAXLENS_UNROLL
  for (int i = 0; i < kCount * kWides; ++i)
    total[i / kWides][i % kWides] = sums[i / kWides][i % kWides];
  runner.save(state);
}

// partial[k][c] += the sum over the tiles' vectors of values[c] p[k], lane by lane. With one tile
// the stores are the limit. Each value that is loaded serves two steps.
template <int kCount, int kTiles>
[[gnu::noinline]] void add_rings(const float* terms, RowsViewOf<float> values, int blocks,
                                 State* state, Wide (*partial)[kCount]) {
  constexpr int kVectors = kTiles * kWides;
  tile::Runner<kVectors, Wide> runner(state);
  const auto step = [&](int j) {
    JAXLENS_UNROLL
    for (int w = 0; kRegisters < 32 && w < kVectors; ++w) runner.variable[w] = state[w].variable;
    runner.step(terms[j], terms[kBlock + j]);
  };
  for (; blocks > 0; --blocks, terms += 2 * kBlock, partial += kBlock) {
    _Pragma("GCC unroll 1") for (int j = 0; j < kBlock; j += 2) {
      step(j);
      JAXLENS_UNROLL
      for (int c = 0; c < kCount; ++c) {
        Wide first = partial[j][c], second = partial[j + 1][c];
        JAXLENS_UNROLL
        for (int w = 0; w < kVectors; ++w) {
          Wide value = load<Wide>(values[c] + w * kWideLanes);
          keep_in_register(value);
          first += value * runner.previous[w], second += value * runner.current[w];
        }
        partial[j][c] = first, partial[j + 1][c] = second;
      }
      step(j + 1);
    }
  }
  runner.save(state);
}

// Adds up the lanes of each partial sum, and sets it back to zero.
template <int kCount>
void collect(Wide (*partial)[kCount], int steps, RowsViewOf<float> coefficients) {
  Wide zero{};
  keep_in_register(zero);  // or it is stored in halves
  for (int k = 0; k < steps; k += kWideLanes) {
    for (int c = 0; c < kCount; ++c) {
      Wide square[kWideLanes];
      JAXLENS_UNROLL
      for (int lane = 0; lane < kWideLanes; ++lane) {
        square[lane] = std::exchange(partial[k + lane][c], zero);
      }
      store(coefficients[c] + k, load<Wide>(coefficients[c] + k) + sum_each(square));
    }
  }
}

void stop(State* state) {
  for (int w = 0; w < kWides; ++w) state[w].previous = state[w].current = Wide{};
}

}  // namespace

RoughSweep::RoughSweep(const double* variable, int rings, Recurrence::Origin origin)
    : origin_(origin), states_(ceil_div(rings, kTileRings) * kWides), progress_(tiles()) {
  for (int ring = 0; ring < rings; ++ring) {
    states_[ring / kWideLanes].variable[ring % kWideLanes] = variable[ring];
  }
}

void RoughSweep::start(const Recurrence& recurrence, const Launches& launches) {
  launches_ = &launches, steps_ = recurrence.steps();
  terms_.resize(std::max<std::size_t>(terms_.size(), 2 * steps_));
  for (int k = launches.earliest_step; k < steps_; k += kLanes) {
    float* const terms = &terms_[k / kBlock * 2 * kBlock + k % kBlock];
    store(terms, load(recurrence.slope() + k));
    store(terms + kBlock, load(recurrence.offset(origin_) + k));
  }
}

int RoughSweep::launch(int index, State* state) const {
  const Launches::Values& values = launches_->values[index];
  for (int w = 0; w < kWides; ++w) {
    state[w].previous += values.previous[w], state[w].current += values.current[w];
  }
  const Launches::Place* const place = &launches_->places[index];
  return place[1].tile == place[0].tile ? place[1].step : steps_;
}

template <int kColumns>
void RoughSweep::sum_over_steps(RowsViewOf<float> coefficients, RowsViewOf<float> sums) {
  constexpr int kCount = kTogether<kColumns>;
  const std::vector<Launches::Place>& places = launches_->places;
  packed_.resize(std::max<std::size_t>(packed_.size(), kCount * steps_));
  for (int first = 0; first < kColumns; first += kCount) {
    for (int k = launches_->earliest_step; k < steps_; k += kBlock) {
      JAXLENS_UNROLL
      for (int c = 0; c < kCount; ++c) {
        __builtin_memcpy(&packed_[k * kCount + c * kBlock], coefficients[first + c] + k,
                         kBlock * sizeof(float));
      }
    }
    for (int tile = 0, next = 0; tile < tiles(); ++tile) {
      State* const state = &states_[tile * kWides];
      Wide total[kCount][kWides];
      JAXLENS_UNROLL
      for (int i = 0; i < kCount * kWides; ++i)
        keep_in_register(total[i / kWides][i % kWides] = Wide{});
      for (stop(state); places[next].tile == tile; ++next) {
        const int k = places[next].step, end = launch(next, state);
        for (int line = 0; line < 4; ++line)
          __builtin_prefetch(launches_->values[next].previous + 2 * kWides + line);
        add_steps(&terms_[2 * k], &packed_[k * kCount], (end - k) / kBlock, state, total);
      }
      JAXLENS_UNROLL
      for (int i = 0; i < kCount * kWides; ++i) {
        store(sums[first + i / kWides] + tile * kTileRings + i % kWides * kWideLanes,
              total[i / kWides][i % kWides]);
      }
    }
  }
}

template <int kColumns>
void RoughSweep::sum_over_rings(RowsViewOf<float> values, RowsViewOf<float> coefficients) {
  // All rings pass through one chunk of steps, so that its partial sums stay in the L1 cache.
  constexpr int kCount = kTogether<kColumns>, kChunk = 16384 / (kCount * sizeof(Wide));
  const std::vector<Launches::Place>& places = launches_->places;
  if (launches_->values.empty()) return;
  Wide partial[kChunk][kCount] = {};
  for (int first = 0; first < kColumns; first += kCount) {
    std::ranges::fill(progress_, Progress{0, steps_, false});
    for (int index = std::ssize(launches_->values) - 1; index >= 0; --index) {
      progress_[places[index].tile] = {index, places[index].step, false};
      stop(&states_[places[index].tile * kWides]);
      for (int line = 0; line < 4; ++line)
        __builtin_prefetch(launches_->values[index].previous + line, 0, 2);
    }
    for (int begin = launches_->earliest_step; begin < steps_; begin += kChunk) {
      const int end = std::min(begin + kChunk, steps_);
      for (int pair = tiles() - 2; pair + 1 >= places[0].tile; pair -= 2) {
        for (int k = begin; k < end;) {
          int until = end, running = 0, lowest = 0;
          for (int tile = pair + 1; tile >= std::max(pair, 0); --tile) {
            auto& [next_launch, next_step, is_running] = progress_[tile];
            if (k == next_step) {
              next_step = launch(next_launch++, &states_[tile * kWides]), is_running = true;
            }
            until = std::min(until, next_step);
            if (is_running) ++running, lowest = tile;
          }
          if (running > 0) {
            (running == 2
                 ? add_rings<kCount, 2>
                 : add_rings<kCount, 1>)(&terms_[2 * k],
                                         values.from_row(first).from_column(lowest * kTileRings),
                                         (until - k) / kBlock, &states_[lowest * kWides],
                                         partial + (k - begin));
          }
          k = until;
        }
      }
      collect(partial, end - begin, coefficients.from_row(first).from_column(begin));
    }
  }
}

template void RoughSweep::sum_over_steps<4>(RowsViewOf<float>, RowsViewOf<float>);
template void RoughSweep::sum_over_steps<8>(RowsViewOf<float>, RowsViewOf<float>);
template void RoughSweep::sum_over_rings<4>(RowsViewOf<float>, RowsViewOf<float>);
template void RoughSweep::sum_over_rings<8>(RowsViewOf<float>, RowsViewOf<float>);

}  // namespace jaxlens
