#include "runtime/memory.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <utility>

#include "runtime/fork_lock.h"
#include "runtime/profile.h"
#include "runtime/threads.h"

#if defined(__GLIBC__)
#include <malloc.h>
#endif
#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

namespace jaxlens {
namespace {

constexpr std::size_t kMebibyte = 1 << 20;
constexpr std::size_t kHugePage = 2 * kMebibyte;

// Each thread has a band of its own, so on many threads both limits grow.
std::size_t room_for_bands() { return std::max(thread_count() - 8, 0) * 32 * kMebibyte; }
std::size_t most_kept() { return 1536 * kMebibyte + room_for_bands(); }  // summed over all kinds
std::size_t most_idle() { return 256 * kMebibyte + room_for_bands(); }   // of a mapping in use

// Guarded by ForkLock. Unmapping takes long, so it waits until that is released.
using Mappings = std::array<Scratch::Mapping, 4>;
constinit Mappings kept;

// AddressSanitizer does not know where mapped memory ends, unless it is told.
void allow_only([[maybe_unused]] Scratch::Mapping mapping, [[maybe_unused]] std::size_t bytes) {
#if defined(__SANITIZE_ADDRESS__)
  ASAN_UNPOISON_MEMORY_REGION(mapping.data, bytes);
  ASAN_POISON_MEMORY_REGION(static_cast<char*>(mapping.data) + bytes, mapping.capacity - bytes);
#endif
}

void unmap(Scratch::Mapping mapping) {
  allow_only(mapping, mapping.capacity);
  if (mapping.data) munmap(mapping.data, mapping.capacity);
}

Scratch::Mapping take(Scratch::Kind kind) {
  const ForkLock lock;
  return std::exchange(kept[static_cast<int>(kind)], {});
}

Mappings take_all() {
  const ForkLock lock;
  return std::exchange(kept, {});
}

// Returns what is left over: the mapping that this replaces, or itself if there is no room.
Scratch::Mapping keep(Scratch::Kind kind, Scratch::Mapping mapping) {
  const ForkLock lock;
  Scratch::Mapping& slot = kept[static_cast<int>(kind)];
  std::size_t total = mapping.touched;
  for (const Scratch::Mapping& other : kept) total += other.touched;
  return total - slot.touched <= most_kept() ? std::exchange(slot, mapping) : mapping;
}

}  // namespace

Scratch::Scratch(Kind kind, std::size_t wanted) : kind_(kind), mapping_(take(kind)) {
  const std::size_t bytes = round_up(wanted + 1, kHugePage);
  if (mapping_.capacity < bytes) {
    unmap(mapping_);
    void* data = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (data == MAP_FAILED) throw std::bad_alloc();
    prefer_huge_pages(data, bytes);
    mapping_ = {data, bytes, bytes};
  } else if (bytes > most_idle() && mapping_.touched > bytes + most_idle()) {
    // Only a large call, which may be a program's peak, is worth making the next one fault again.
    madvise(as<char>() + bytes, mapping_.touched - bytes, MADV_DONTNEED);
    mapping_.touched = bytes;
  } else {
    mapping_.touched = std::max(mapping_.touched, bytes);
  }
  allow_only(mapping_, wanted);
  if (kind != Kind::kBands) intermediate_bytes += wanted;
}

Scratch::~Scratch() { unmap(keep(kind_, mapping_)); }

void release_scratch() {
  for (const Scratch::Mapping& mapping : take_all()) unmap(mapping);
}

void trim_heap() {
#if defined(__GLIBC__)
  malloc_trim(0);
#endif
}

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  const auto address = reinterpret_cast<std::uintptr_t>(data);
  const std::uintptr_t begin = round_up(address, kHugePage);
  const std::uintptr_t end = (address + bytes) / kHugePage * kHugePage;
  if (end > begin) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

}  // namespace jaxlens
