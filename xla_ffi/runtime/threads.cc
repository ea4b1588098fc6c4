#include "runtime/threads.h"

#include <pthread.h>

#include <algorithm>
#include <condition_variable>
#include <exception>
#include <stdexcept>
#include <thread>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace jaxlens {
namespace {

// Subnormal numbers are a hundred times slower on x86, and XLA's own threads flush them too.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | kFlushToZero | kDenormalsAreZero); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushToZero = 0x8000, kDenormalsAreZero = 0x40;
  const unsigned saved_ = _mm_getcsr();
#endif
};

class Pool {
 public:
  std::mutex turn;

  // Runs job(0) here, and job(1) ... job(helpers) on whichever helpers wake before it ends.
  void run(int helpers, const std::function<void(int)>& job) {
    std::unique_lock lock(mutex_);
    for (; spawned_ < helpers; ++spawned_) std::thread([this] { serve(); }).detach();
    job_ = &job;
    vacancies_ = helpers;
    lock.unlock();
    work_posted_.notify_all();
    job(0);
    lock.lock();
    vacancies_ = 0;
    helper_done_.wait(lock, [this] { return busy_ == 0; });
  }

 private:
  void serve() {
    std::unique_lock lock(mutex_);
    while (true) {
      work_posted_.wait(lock, [this] { return vacancies_ > 0; });
      const int worker = vacancies_--;
      const auto& job = *job_;
      ++busy_;
      lock.unlock();
      job(worker);
      lock.lock();
      if (--busy_ == 0) helper_done_.notify_one();
    }
  }

  std::mutex mutex_;
  std::condition_variable work_posted_, helper_done_;
  const std::function<void(int)>* job_ = nullptr;
  int spawned_ = 0, vacancies_ = 0, busy_ = 0;
};

// Never destroyed, because its threads outlive main(). A forked child has none of them.
Pool& pool() {
  static Pool* instance = [] {
    pthread_atfork(nullptr, nullptr, [] { instance = new Pool; });
    return new Pool;
  }();
  return *instance;
}

std::atomic<int> configured_threads{1};
thread_local int lease_size = 1;

}  // namespace

int thread_count() { return configured_threads; }

void set_thread_count(int count) {
  if (count < 1) throw std::invalid_argument("the thread count must be at least 1");
  configured_threads = count;
}

PoolLease::PoolLease() {
  lease_size = configured_threads;
  if (lease_size > 1) turn_ = std::unique_lock(pool().turn);
}

PoolLease::~PoolLease() { lease_size = 1; }

int leased_threads() { return lease_size; }

void run_workers(std::int64_t tasks, const std::function<void(TaskQueue&, int)>& work) {
  if (tasks <= 0) return;
  TaskQueue queue(tasks);
  std::mutex failure_mutex;
  std::exception_ptr failure;
  const auto job = [&](int worker) {
    [[maybe_unused]] FlushSubnormals flush;
    try {
      work(queue, worker);
    } catch (...) {
      queue.cancel();
      const std::lock_guard lock(failure_mutex);
      if (!failure) failure = std::current_exception();
    }
  };
  const int helpers = std::min<std::int64_t>(lease_size, tasks) - 1;
  if (helpers > 0) {
    pool().run(helpers, job);
  } else {
    job(0);
  }
  if (failure) std::rethrow_exception(failure);
}

}  // namespace jaxlens
