// Values that are costly to make, kept from one call to the next.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <memory>
#include <type_traits>
#include <utility>

#include "runtime/fork_lock.h"

namespace jaxlens {

// The result of make(), which must depend on `key` alone. Keys are compared with ==.
//
// Each lambda `make` in the source has a cache of its own, of the kCapacity values that were used
// last. It runs with no lock held, so it may throw, use other caches and start parallel work.
// Threads that miss together each run it, and all get the value that was stored first.
template <std::size_t kCapacity = 8, typename Key, typename Make>
std::shared_ptr<const std::invoke_result_t<Make>> cached(const Key& key, Make make) {
  static_assert(kCapacity > 0 && std::is_class_v<Make>);
  struct Entry {
    Key key;
    std::invoke_result_t<Make> value;
  };
  using Shared = std::shared_ptr<const Entry>;
  // The newest first. Owning pointers would be destroyed at exit, while a kernel may still run.
  static constinit std::array<const Shared*, kCapacity> entries{};

  const auto find = [&]() -> Shared {
    for (auto at = entries.begin(); at != entries.end() && *at; ++at) {
      if ((**at)->key == key) {
        std::rotate(entries.begin(), at, at + 1);
        return *entries.front();
      }
    }
    return nullptr;
  };
  Shared entry;
  {
    const ForkLock lock;
    entry = find();
  }
  if (!entry) {
    // What is left in `spare` is freed after the lock: the evicted entry, or one that came late.
    auto spare = std::make_unique<const Shared>(new Entry{key, make()});
    const ForkLock lock;
    entry = find();
    if (!entry) {
      entry = *spare;
      std::rotate(entries.begin(), entries.end() - 1, entries.end());
      spare.reset(std::exchange(entries.front(), spare.release()));
    }
  }
  return {entry, &entry->value};
}

}  // namespace jaxlens
