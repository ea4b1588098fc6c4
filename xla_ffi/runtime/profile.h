// Where the kernels spend their time, for the benchmarks.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>

namespace jaxlens {

enum class Stage { kSorting, kLegendre, kColatitude, kLongitude, kInterpolation };
inline constexpr std::array kStageNames = {"sorting", "legendre", "colatitude", "longitude",
                                           "interpolation"};

// Summed over threads, since the start of the process.
inline std::array<std::atomic<std::int64_t>, kStageNames.size()> stage_nanoseconds;

// The scratch that was asked for, other than bands, which should stay in cache. Each byte of it is
// written and read at least once.
inline std::atomic<std::int64_t> intermediate_bytes;

// Adds its own lifetime to a stage.
class StageTimer {
 public:
  explicit StageTimer(Stage stage) : stage_(stage), start_(Clock::now()) {}
  ~StageTimer() {
    const std::chrono::nanoseconds elapsed = Clock::now() - start_;
    stage_nanoseconds[static_cast<int>(stage_)] += elapsed.count();
  }

 private:
  using Clock = std::chrono::steady_clock;
  Stage stage_;
  Clock::time_point start_;
};

}  // namespace jaxlens
