#include "runtime/pool.h"

#include <algorithm>
#include <exception>
#include <utility>

namespace jaxlens {

int Pool::hire(int wanted) {
  if (std::exchange(last_wanted_, wanted) != wanted) {
    try {
      for (int index = threads_.size(); index < wanted; ++index) {
        threads_.emplace_back([this, index] { serve(index); });
      }
    } catch (const std::exception&) {
      // The process has run out of threads or of address space, and XLA and the kernels need both.
      keep_only(threads_.size() / 2);
    }
  }
  return std::min<int>(wanted, threads_.size());
}

void Pool::run(int helpers, const std::function<void(int)>& job) {
  std::unique_lock lock(mutex_);
  job_ = &job;
  vacancies_ = helpers;
  lock.unlock();
  if (2 * helpers > std::ssize(threads_)) {
    work_posted_.notify_all();
  } else {
    for (int helper = 0; helper < helpers; ++helper) work_posted_.notify_one();
  }
  job(0);
  lock.lock();
  vacancies_ = 0;
  helper_done_.wait(lock, [this] { return busy_ == 0; });
}

void Pool::serve(int index) {
  std::unique_lock lock(mutex_);
  while (true) {
    work_posted_.wait(lock, [&] { return vacancies_ > 0 || index >= first_dismissed_; });
    if (index >= first_dismissed_) return;
    const int worker = vacancies_--;
    const auto& job = *job_;
    ++busy_;
    lock.unlock();
    job(worker);
    lock.lock();
    if (--busy_ == 0) helper_done_.notify_one();
  }
}

void Pool::keep_only(int helpers) {
  const auto dismiss_from = [this](int index) {
    const std::lock_guard lock(mutex_);
    first_dismissed_ = index;
  };
  dismiss_from(helpers);
  work_posted_.notify_all();
  for (; std::ssize(threads_) > helpers; threads_.pop_back()) threads_.back().join();
  dismiss_from(kNobody);
}

}  // namespace jaxlens
