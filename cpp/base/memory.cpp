#include "base/memory.hpp"

#include <cstdint>
#include <cstdio>

#include "base/limits.hpp"
#include "base/parallel.hpp"

namespace pkd {
namespace {

constexpr size_t kAlignment = 64;

// Aligning by hand is several times faster than the aligned operator new, which passes the
// allocator's caches by. AddressSanitizer must see the true ends.
#ifdef __SANITIZE_ADDRESS__
void* allocate_aligned(size_t bytes) {
  return ::operator new(bytes, std::align_val_t{kAlignment}, std::nothrow);
}
void free_aligned(void* block) { ::operator delete(block, std::align_val_t{kAlignment}); }
#else
void* allocate_aligned(size_t bytes) {
  auto* raw = static_cast<unsigned char*>(::operator new(bytes + kAlignment, std::nothrow));
  if (!raw) return nullptr;
  const size_t lead = kAlignment - reinterpret_cast<uintptr_t>(raw) % kAlignment;
  raw[lead - 1] = static_cast<unsigned char>(lead);
  return raw + lead;
}
void free_aligned(void* block) {
  auto* start = static_cast<unsigned char*>(block);
  ::operator delete(start - start[-1]);
}
#endif

}  // namespace

OutOfMemory::OutOfMemory(const char* subject, double bytes) {
  std::snprintf(message_, sizeof message_,
                "%s needs %.0f bytes (%.2f GiB), more memory than is available", subject, bytes,
                bytes / 0x1p30);
}

OutOfMemory::OutOfMemory(const char* subject, double bytes, double share, double estimate) {
  char whole[80] = "";
  if (estimate > 0) {
    std::snprintf(whole, sizeof whole, "; at that rate, all need %.0f bytes (%.2f GiB)", estimate,
                  estimate / 0x1p30);
  }
  std::snprintf(message_, sizeof message_,
                "%s needs more than %.0f bytes (%.2f GiB): %.3g%% of the queries alone need that, "
                "which is more memory than is available%s",
                subject, bytes, bytes / 0x1p30, 100 * share, whole);
}

bool fits_in_memory(double bytes) {
  constexpr double kWorthAsking = 64 << 20;  // asking reads several files
  if (bytes < kWorthAsking) return true;
  if (bytes > 0x1p62) return false;
  if (bytes <= double(available_memory())) return true;
  release_spare_pages();
  return bytes <= double(available_memory());
}

void require_memory(double bytes, const char* subject) {
  if (!fits_in_memory(bytes)) throw OutOfMemory(subject, bytes);
}

void* allocate_bytes(size_t bytes) {
  const bool huge = wants_huge_pages(bytes);
  if (void* spare = huge && bytes <= kMostSpareBytes ? take_spare_pages(bytes) : nullptr)
    return spare;
  require_memory(double(bytes), "an allocation");
  void* block = huge ? map_pages(bytes) : allocate_aligned(bytes);
  if (!block) throw OutOfMemory("an allocation", double(bytes));
  return block;
}

void touch_pages(void* block, size_t bytes, size_t threads) {
  constexpr size_t kPage = 4096;
  constexpr size_t kSmallPagesPerTask = 32;
  if (threads == 1 || bytes < 4 * kSmallPagesPerTask * kPage) return;
  parallel_blocks(bytes, wants_huge_pages(bytes) ? kHugePage : kSmallPagesPerTask * kPage, threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t at = begin; at < end; at += kPage)
                      static_cast<volatile char*>(block)[at] = 0;
                  });
}

void free_bytes(void* block, size_t bytes) noexcept {
  if (wants_huge_pages(bytes)) {
    free_pages(block, bytes);
  } else {
    free_aligned(block);
  }
}

}  // namespace pkd
