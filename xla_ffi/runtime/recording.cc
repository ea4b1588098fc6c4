#include "runtime/recording.h"

#include <time.h>

#include <utility>

namespace jaxlens {
namespace {

double cpu_seconds(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  return time.tv_sec + 1e-9 * time.tv_nsec;
}

}  // namespace

Recorder::Recorder() { recording_.outside_cpu = -cpu_seconds(CLOCK_PROCESS_CPUTIME_ID); }

void Recorder::begin_call() {
  recording_.outside_after += lap();
  recording_.outside_cpu += cpu_seconds(CLOCK_THREAD_CPUTIME_ID);
}

void Recorder::end_call() {
  recording_.outside_cpu -= cpu_seconds(CLOCK_THREAD_CPUTIME_ID);
  recording_.serial_after += lap();
}

void Recorder::begin_region(CallSite site) {
  recording_.regions.push_back({site, std::exchange(recording_.outside_after, 0),
                                std::exchange(recording_.serial_after, 0) + lap()});
}

void Recorder::before_pop() {
  Recording::Region& region = recording_.regions.back();
  (std::exchange(worker_is_set_up_, true) ? region.tasks : region.set_ups).push_back(lap());
}

void Recorder::end_worker() {
  if (!worker_is_set_up_) before_pop();
  worker_is_set_up_ = false;
  recording_.regions.back().tear_downs.push_back(lap());
}

Recording Recorder::finish() {
  recording_.outside_after += lap();
  recording_.outside_cpu += cpu_seconds(CLOCK_PROCESS_CPUTIME_ID);
  return std::move(recording_);
}

double Recorder::lap() {
  const Clock::time_point before = std::exchange(last_, Clock::now());
  return std::chrono::duration<double>(last_ - before).count();
}

}  // namespace jaxlens
