#include "runtime/memory.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <mutex>
#include <utility>

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

namespace jaxlens {
namespace {

constexpr std::size_t kMebibyte = 1 << 20;
constexpr std::size_t kHugePage = 2 * kMebibyte;
constexpr std::size_t kMostKept = 1536 * kMebibyte;  // summed over all kinds
constexpr std::size_t kMostIdle = 256 * kMebibyte;   // of a mapping in use

std::mutex kept_mutex;
std::array<Scratch::Mapping, 4> kept;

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
  const std::lock_guard lock(kept_mutex);
  return std::exchange(kept[static_cast<int>(kind)], {});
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
  } else if (bytes > kMostIdle && mapping_.touched > bytes + kMostIdle) {
    // Only a large call, which may be a program's peak, is worth making the next one fault again.
    madvise(as<char>() + bytes, mapping_.touched - bytes, MADV_DONTNEED);
    mapping_.touched = bytes;
  } else {
    mapping_.touched = std::max(mapping_.touched, bytes);
  }
  allow_only(mapping_, wanted);
}

Scratch::~Scratch() {
  const std::lock_guard lock(kept_mutex);
  std::size_t total = mapping_.touched;
  for (const Mapping& other : kept) total += other.touched;
  if (total <= kMostKept) std::swap(mapping_, kept[static_cast<int>(kind_)]);
  unmap(mapping_);
}

void release_scratch() {
  const std::lock_guard lock(kept_mutex);
  for (Scratch::Mapping& mapping : kept) unmap(std::exchange(mapping, {}));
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
