// The timeline of kernel calls that are planned for many threads and run on one, from which
// benchmarks/cores.py replays their schedule.
#pragma once

#include <chrono>
#include <vector>

namespace jaxlens {

// As a default argument, the place of the call. Apple's clang got std::source_location late.
struct CallSite {
  explicit CallSite(const char* file = __builtin_FILE(), int line = __builtin_LINE())
      : file(file), line(line) {}
  const char* file;
  int line;
};

// All times are in seconds.
struct Recording {
  // One call of run_workers.
  struct Region {
    CallSite site;
    double outside_before;  // since the last region, between kernel calls: XLA and Python
    double serial_before;   // since the last region, within kernel calls
    std::vector<double> set_ups = {}, tear_downs = {};  // of each worker
    std::vector<double> tasks = {};                     // in the order of the queue
  };
  std::vector<Region> regions;
  double outside_after = 0, serial_after = 0;
  double outside_cpu = 0;  // of all threads, other than in kernel calls
};

// Each of its methods ends an interval, and books it.
class Recorder {
 public:
  Recorder();
  void begin_call();
  void end_call();
  void begin_region(CallSite site);
  void before_pop();
  void end_worker();
  Recording finish();

 private:
  using Clock = std::chrono::steady_clock;
  double lap();

  Recording recording_;
  Clock::time_point last_ = Clock::now();
  bool worker_is_set_up_ = false;
};

}  // namespace jaxlens
