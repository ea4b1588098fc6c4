// The kernels' own thread pool.
//
// It is separate from XLA's, and the calling thread always works too, so a kernel finishes
// however many of XLA's threads are blocked.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <mutex>

#include "runtime/memory.h"
#include "runtime/recording.h"

namespace jaxlens {

int thread_count();
void set_thread_count(int count);

// Gives the calling thread the whole pool for one kernel call. Concurrent calls take turns, so
// they never oversubscribe the CPUs. With one thread there is no pool and they run side by side.
class PoolLease {
 public:
  explicit PoolLease(int threads = thread_count());
  ~PoolLease();

 private:
  std::unique_lock<std::mutex> turn_;
};

// The number of threads that the current lease gives to parallel work. That is what it asked for,
// or fewer if the system refuses so many. Within a worker it is 1.
int leased_threads();

// Hands out first, first + 1, ..., end - 1, each once. It has a cache line to itself.
class alignas(kCacheLine) TaskQueue {
 public:
  explicit TaskQueue(std::int64_t end) : TaskQueue(0, end, nullptr) {}
  TaskQueue(std::int64_t first, std::int64_t end, Recorder* recorder)
      : end_(end), recorder_(recorder), next_(first) {}
  bool pop(std::int64_t& task) {
    if (recorder_) recorder_->before_pop();
    return (task = next_.fetch_add(1)) < end_;
  }
  void cancel() { next_ = end_; }

 private:
  const std::int64_t end_;
  Recorder* const recorder_;
  std::atomic<std::int64_t> next_;
};

// Runs `work(queue, worker)` on up to leased_threads() workers, each of which sets up its own
// workspace and then drains the queue. Rethrows the first exception.
void run_workers(std::int64_t tasks, const std::function<void(TaskQueue&, int)>& work,
                 CallSite site = CallSite());

template <typename Body>
void parallel_for(std::int64_t tasks, Body body, CallSite site = CallSite()) {
  run_workers(
      tasks,
      [&](TaskQueue& queue, int) {
        for (std::int64_t task; queue.pop(task);) body(task);
      },
      site);
}

// Between these, kernel calls plan for thread_count() threads, but take turns and run their workers
// one after another on the calling thread.
void start_recording();
Recording stop_recording();

}  // namespace jaxlens
