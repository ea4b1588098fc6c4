// Forks at bad moments, a shortage of threads, and the limits of what is kept between calls.
// Each case has a process of its own. Arguments choose cases by name. Linux only.
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <fstream>
#include <future>
#include <latch>
#include <limits>
#include <stdexcept>
#include <string_view>
#include <thread>

#include "checks.h"
#include "interpolation/kernel.h"
#include "nufft/point_transform.h"
#include "runtime/cache.h"
#include "runtime/fork_lock.h"
#include "runtime/memory.h"
#include "runtime/threads.h"

namespace {

using namespace jaxlens;
using Call = std::function<void()>;

constexpr std::size_t kMebibyte = 1 << 20;

// If set, this thread calls it whenever it allocates or unmaps memory.
thread_local const Call* interruption = nullptr;

void interrupt() {
  if (const Call* call = std::exchange(interruption, nullptr)) {
    (*call)();
    interruption = call;
  }
}

bool succeeds_in_child(const Call& call, int deadlock_seconds = 60) {
  const pid_t child = fork();
  if (child == 0) {
    alarm(deadlock_seconds);
    call();
    std::_Exit(0);
  }
  int status = 1;
  return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

// Stops `call` at its 1st, 4th, 16th ... interruption, while another thread forks a child that
// makes the same call.
void fork_during(const Call& call) {
  unsigned count = 0;
  const Call fork_elsewhere = [&] {
    if (!std::has_single_bit(++count) || std::countr_zero(count) % 2) return;
    std::thread([&] { expect(succeeds_in_child(call), "the child finishes its call"); }).join();
  };
  interruption = &fork_elsewhere;
  call();
  interruption = nullptr;
  expect(count > 0, "the call is interrupted");
}

void synthesize_monopole() {
  const Harmonics harmonics{16, 16, 0, false};
  Doubles alm(2 * harmonics.size()), angles = uniform(50, 0, 3), map(angles.size());
  alm[0] = std::sqrt(4 * kPi);
  const Sky sky{view(alm), view(map)};
  const PoolLease lease;
  point_transform(Direction::kForward, harmonics, 1e-3,
                  {view(angles), view(angles), std::ssize(map)}, {&sky, 1});
  for (const double value : map) expect(std::abs(value - 1) < 1e-3, "the monopole is constant");
}

void use_and_release_scratch() {
  Scratch(Scratch::Kind::kBands, 1).as<char>()[0] = 1;
  release_scratch();
}

// Fails by never returning, unless so many threads work at once.
void meet(int threads) {
  std::latch everybody(threads);
  parallel_for(threads, [&](std::int64_t) { everybody.arrive_and_wait(); });
}

void fork_in_kernel() {
  set_thread_count(3);
  fork_during(synthesize_monopole);
}

void fork_in_parallel_work() {
  set_thread_count(3);
  fork_during([] {
    const PoolLease lease;
    parallel_for(3, [](std::int64_t) { interrupt(); });
    meet(3);
  });
}

void fork_in_choice_of_kernel() {
  fork_during([] { Kernel::for_accuracy(1e-2, false); });
}

void fork_in_exact_kernel() {
  fork_during([] { Kernel::exact(); });
}

// The child can only finish if no lock is held while memory is unmapped.
void fork_in_unmapping() { fork_during(use_and_release_scratch); }

void fork_under_lock() {
  std::latch locked(1);
  bool is_whole = false;
  const std::jthread holder([&] {
    const ForkLock lock;
    locked.count_down();
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
    is_whole = true;
  });
  locked.wait();
  const auto in_child = [&] {
    expect(is_whole, "a fork waits for the lock");
    use_and_release_scratch();
  };
  expect(succeeds_in_child(in_child), "the child finds the lock open");
}

// Unlike a limit on processes, one on address space binds the superuser too.
void too_few_threads() {
  std::size_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages;
  rlimit limit{};
  getrlimit(RLIMIT_AS, &limit);
  const rlim_t original = std::exchange(limit.rlim_cur, pages * getpagesize() + 120 * kMebibyte);
  expect(setrlimit(RLIMIT_AS, &limit) == 0, "the limit is set");
  set_thread_count(4096);
  {
    const PoolLease lease;
    std::vector<int> visits(5000);
    parallel_for(visits.size(), [&](std::int64_t task) { ++visits[task]; });
    expect(std::ranges::count(visits, 1) == std::ssize(visits), "each task runs once");
    expect(1 < leased_threads() && leased_threads() < 4096, "there are fewer threads");
    meet(leased_threads());
  }
  synthesize_monopole();
  std::thread([] {}).join();  // there is room for somebody else's

  limit.rlim_cur = original;
  setrlimit(RLIMIT_AS, &limit);
  set_thread_count(40);
  const PoolLease lease;
  meet(40);
}

// Fresh pages are zero, so a mark survives only in scratch that was kept.
bool keeps_bands(int threads, std::size_t band_mebibytes) {
  set_thread_count(threads);
  release_scratch();
  const auto was_marked = [&](std::size_t bytes) {
    const Scratch spectra(Scratch::Kind::kSpectra, 1000 * kMebibyte);
    const Scratch bands(Scratch::Kind::kBands, bytes);
    return std::exchange(spectra.as<char>()[0], 1) & std::exchange(bands.as<char>()[bytes - 1], 1);
  };
  const std::size_t bytes = threads * band_mebibytes * kMebibyte;
  was_marked(bytes);
  was_marked(bytes / 2);
  return was_marked(bytes);
}

void scratch_limit() {
  expect(keeps_bands(2, 20) && !keeps_bands(2, 300), "few threads keep up to 1.5 GiB");
  expect(keeps_bands(70, 20) && keeps_bands(128, 20), "many threads keep their bands");
  expect(!keeps_bands(70, 40), "many threads have a limit too");
}

void cache_limit() {
  int made = 0;
  const auto square = [&](int n) {
    return cached<2>(n, [&] {
      if (n < 0) throw std::invalid_argument("negative");
      return ++made, n * n;
    });
  };
  const std::weak_ptr<const int> nine = square(3);
  const auto sixteen = square(4);
  expect(*square(3) == 9 && made == 2, "a value is made once");
  expect(*square(5) == 25 && *square(3) == 9 && made == 3, "the last that were used stay");
  expect(*sixteen == 16 && square(4) != sixteen && made == 4, "its user keeps an evicted value");
  square(6);
  expect(nine.expired(), "an evicted value is freed");
  try {
    square(-1);
    expect(false, "an exception reaches the caller");
  } catch (const std::invalid_argument&) {
  }
  expect(*square(4) == 16 && *square(6) == 36 && made == 5, "a failure evicts nothing");
  expect(*cached<2>(4, [&] { return -*square(4); }) == -16, "each lambda has its own cache");
}

void cache_race() {
  std::latch both_missed(2);
  const auto get = [&] { return cached(0, [&] { return both_missed.arrive_and_wait(), 1; }); };
  auto other = std::async(std::launch::async, get);
  const auto own = get();
  expect(own == other.get(), "threads that miss together share one value");
}

void nested_work() {
  set_thread_count(3);
  const PoolLease lease;
  std::latch everybody(3);
  parallel_for(3, [&](std::int64_t) {
    everybody.arrive_and_wait();
    run_workers(9, [&, outer = std::this_thread::get_id()](TaskQueue&, int) {
      expect(leased_threads() == 1 && std::this_thread::get_id() == outer, "it stays on a thread");
    });
  });
  meet(3);
}

const std::pair<std::string_view, void (*)()> kCases[] = {
    {"fork_in_kernel", fork_in_kernel},
    {"fork_in_parallel_work", fork_in_parallel_work},
    {"fork_in_choice_of_kernel", fork_in_choice_of_kernel},
    {"fork_in_exact_kernel", fork_in_exact_kernel},
    {"fork_in_unmapping", fork_in_unmapping},
    {"fork_under_lock", fork_under_lock},
    {"too_few_threads", too_few_threads},
    {"scratch_limit", scratch_limit},
    {"cache_limit", cache_limit},
    {"cache_race", cache_race},
    {"nested_work", nested_work}};

}  // namespace

void* operator new(std::size_t bytes) {
  interrupt();
  if (void* data = std::malloc(bytes + !bytes)) return data;
  throw std::bad_alloc();
}
void operator delete(void* data) noexcept { std::free(data); }
void operator delete(void* data, std::size_t) noexcept { std::free(data); }

// The linker's --wrap=munmap sends the kernels here.
extern "C" int __real_munmap(void* data, std::size_t bytes);
extern "C" int __wrap_munmap(void* data, std::size_t bytes) {
  interrupt();
  return __real_munmap(data, bytes);
}

int main(int count, char** arguments) {
  int failures = 0;
  for (const auto& [name, run] : kCases) {
    if (count > 1 && std::count(arguments + 1, arguments + count, name) == 0) continue;
    const bool passed = succeeds_in_child(run, 300);
    std::fprintf(stderr, "%s: %s\n", name.data(), passed ? "passed" : "FAILED");
    failures += !passed;
  }
  return failures;
}
