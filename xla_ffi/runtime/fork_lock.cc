#include "runtime/fork_lock.h"

#include <pthread.h>

namespace jaxlens {
namespace {

// Unlike a std::mutex, it is sure to have no destructor, which a kernel could outlive.
pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

void lock() { pthread_mutex_lock(&mutex); }
void unlock() { pthread_mutex_unlock(&mutex); }

[[maybe_unused]] const int registered_at_load = pthread_atfork(lock, unlock, unlock);

}  // namespace

ForkLock::ForkLock() { lock(); }
ForkLock::~ForkLock() { unlock(); }

}  // namespace jaxlens
