// The kernels' own thread pool.
//
// It is separate from XLA's, and the calling thread always works too, so a kernel finishes
// however many of XLA's threads are blocked.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <mutex>

namespace jaxlens {

int thread_count();
void set_thread_count(int count);

// Gives the calling thread the whole pool for one kernel call. Concurrent calls take turns, so
// they never oversubscribe the CPUs. With one thread there is no pool and they run side by side.
class PoolLease {
 public:
  PoolLease();
  ~PoolLease();

 private:
  std::unique_lock<std::mutex> turn_;
};

// The number of threads that the current lease gives to parallel work.
int leased_threads();

// Hands out 0, 1, ..., count - 1, each once.
class TaskQueue {
 public:
  explicit TaskQueue(std::int64_t count) : count_(count) {}
  bool pop(std::int64_t& task) { return (task = next_.fetch_add(1)) < count_; }
  void cancel() { next_ = count_; }

 private:
  const std::int64_t count_;
  std::atomic<std::int64_t> next_{0};
};

// Runs `work(queue, worker)` on up to leased_threads() workers, each of which sets up its own
// workspace and then drains the queue. Rethrows the first exception.
void run_workers(std::int64_t tasks, const std::function<void(TaskQueue&, int)>& work);

template <typename Body>
void parallel_for(std::int64_t tasks, Body body) {
  run_workers(tasks, [&](TaskQueue& queue, int) {
    for (std::int64_t task; queue.pop(task);) body(task);
  });
}

}  // namespace jaxlens
