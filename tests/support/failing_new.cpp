// Preloaded by test_failures.py: makes the n-th C++ allocation from now fail.

#include <atomic>
#include <cstddef>
#include <cstdlib>
#include <new>

namespace {

std::atomic<long> countdown{-1};

void* allocate(std::size_t bytes, std::size_t alignment) {
  if (countdown >= 0 && countdown-- == 0) return nullptr;
  return std::aligned_alloc(alignment, (bytes / alignment + 1) * alignment);
}

}  // namespace

// Returns what was left of the last countdown: negative if that failed an allocation.
extern "C" long fail_after(long count) { return countdown.exchange(count); }

void* operator new(std::size_t bytes) {
  if (void* block = allocate(bytes, 16)) return block;
  throw std::bad_alloc();
}

void* operator new(std::size_t bytes, const std::nothrow_t&) noexcept {
  return allocate(bytes, 16);
}

void* operator new(std::size_t bytes, std::align_val_t alignment) {
  if (void* block = allocate(bytes, std::size_t(alignment))) return block;
  throw std::bad_alloc();
}
