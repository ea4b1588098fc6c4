#include "runtime/threads.h"

#include <pthread.h>

#include <algorithm>
#include <exception>
#include <optional>
#include <stdexcept>
#include <utility>

#include "runtime/pool.h"
#include "runtime/subnormals.h"

namespace jaxlens {
namespace {

struct Shared {
  std::mutex turn;  // guards the rest
  Pool& pool = *new Pool;
  std::optional<Recorder> recorder;
  std::atomic<bool> is_recording{false};  // may be read without a turn
};

// Made at load, so that no fork finds it half made. A child has none of its parent's threads, one
// of which may have had the turn, so it starts afresh.
Shared* shared = [] {
  pthread_atfork(nullptr, nullptr, [] { shared = new Shared; });
  return new Shared;
}();

struct Lease {
  int threads = 1;
  Recorder* recorder = nullptr;
};

std::atomic<int> configured_threads{1};
thread_local Lease current_lease;

using Work = std::function<void(TaskQueue&, int)>;

// Parallel work within a task stays on its thread.
void run_worker(const Work& work, TaskQueue& queue, int worker) {
  struct WithoutLease {
    const Lease saved = std::exchange(current_lease, {});
    ~WithoutLease() { current_lease = saved; }
  } const without_lease;
  const FlushSubnormals flush;
  work(queue, worker);
}

void run_together(int workers, std::int64_t tasks, const Work& work) {
  TaskQueue queue(tasks);
  std::atomic<bool> has_failed{false};
  std::exception_ptr failure;
  shared->pool.run(workers - 1, [&](int worker) {
    try {
      run_worker(work, queue, worker);
    } catch (...) {
      queue.cancel();
      if (!has_failed.exchange(true)) failure = std::current_exception();
    }
  });
  if (failure) std::rethrow_exception(failure);
}

// Each worker takes the next share of the tasks, so that all set up and the queue keeps its order.
void run_in_turn(int workers, std::int64_t tasks, const Work& work, Recorder* recorder) {
  for (int worker = 0; worker < workers; ++worker) {
    TaskQueue share(tasks * worker / workers, tasks * (worker + 1) / workers, recorder);
    run_worker(work, share, worker);
    if (recorder) recorder->end_worker();
  }
}

}  // namespace

int thread_count() { return configured_threads; }

void set_thread_count(int count) {
  if (count < 1) throw std::invalid_argument("the thread count must be at least 1");
  configured_threads = count;
}

PoolLease::PoolLease(int threads) {
  if (threads == 1 && !shared->is_recording) return;
  turn_ = std::unique_lock(shared->turn);
  if (shared->recorder) {
    current_lease = {threads, &*shared->recorder};
    shared->recorder->begin_call();
  } else {
    current_lease = {1 + shared->pool.hire(threads - 1), nullptr};
  }
}

PoolLease::~PoolLease() {
  if (current_lease.recorder) current_lease.recorder->end_call();
  current_lease = {};
}

int leased_threads() { return current_lease.threads; }

void run_workers(std::int64_t tasks, const Work& work, CallSite site) {
  if (tasks <= 0) return;
  const auto [threads, recorder] = current_lease;
  const int workers = std::min<std::int64_t>(threads, tasks);
  if (recorder) recorder->begin_region(site);
  if (recorder || workers == 1) {
    run_in_turn(workers, tasks, work, recorder);
  } else {
    run_together(workers, tasks, work);
  }
}

void start_recording() {
  const std::lock_guard lock(shared->turn);
  shared->recorder.emplace();
  shared->is_recording = true;
}

Recording stop_recording() {
  const std::lock_guard lock(shared->turn);
  if (!shared->recorder) throw std::logic_error("no recording was started");
  shared->is_recording = false;
  return std::exchange(shared->recorder, std::nullopt)->finish();
}

}  // namespace jaxlens
