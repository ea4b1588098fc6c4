// The threads that help a kernel's caller. Kernels use them through threads.h.
#pragma once

#include <condition_variable>
#include <functional>
#include <limits>
#include <mutex>
#include <thread>
#include <vector>

namespace jaxlens {

// For one caller at a time. It is never destroyed, because its threads outlive main().
class Pool {
 public:
  ~Pool() = delete;

  // Returns how many helpers there are, up to `wanted`. Once the system has refused one, it asks
  // for no more until another number is wanted.
  int hire(int wanted);

  // Runs job(0) here, and job(1) ... job(helpers) on whichever helpers wake before it ends.
  void run(int helpers, const std::function<void(int)>& job);

 private:
  void serve(int index);
  void keep_only(int helpers);

  std::vector<std::thread> threads_;
  int last_wanted_ = 0;

  std::mutex mutex_;  // guards the rest
  std::condition_variable work_posted_, helper_done_;
  const std::function<void(int)>* job_ = nullptr;
  int vacancies_ = 0, busy_ = 0;
  static constexpr int kNobody = std::numeric_limits<int>::max();
  int first_dismissed_ = kNobody;
};

}  // namespace jaxlens
