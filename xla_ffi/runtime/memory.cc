#include "runtime/memory.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <mutex>
#include <utility>

namespace jaxlens {
namespace {

constexpr std::size_t kMebibyte = 1 << 20;
constexpr std::size_t kHugePage = 2 * kMebibyte;
constexpr std::size_t kMostKept = 1536 * kMebibyte;  // summed over all kinds
constexpr std::size_t kMostIdle = 256 * kMebibyte;   // of a mapping in use

std::mutex kept_mutex;
std::array<Scratch::Mapping, 4> kept;

void unmap(Scratch::Mapping mapping) {
  if (mapping.data) munmap(mapping.data, mapping.capacity);
}

Scratch::Mapping take(Scratch::Kind kind) {
  const std::lock_guard lock(kept_mutex);
  return std::exchange(kept[static_cast<int>(kind)], {});
}

}  // namespace

Scratch::Scratch(Kind kind, std::size_t bytes) : kind_(kind), mapping_(take(kind)) {
  bytes = round_up(bytes + 1, kHugePage);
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
