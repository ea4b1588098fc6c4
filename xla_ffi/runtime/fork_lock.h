// The lock on all that the kernels share between calls.
#pragma once

namespace jaxlens {

// A fork waits until nobody holds it, so a child inherits it open, and what it guards whole. A
// plain mutex, or the guard of a function's static variable, could stay shut in the child for ever.
// There is one for the process: hold it only to move pointers, and never twice.
class ForkLock {
 public:
  ForkLock();
  ~ForkLock();
  ForkLock(const ForkLock&) = delete;
  ForkLock& operator=(const ForkLock&) = delete;
};

}  // namespace jaxlens
