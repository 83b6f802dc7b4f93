#include "pim/machine/checked_memory.hpp"

#include <atomic>
#include <cstdint>

#include "base/memory.hpp"

namespace pkd::pim {
namespace {

std::atomic<uint64_t> bytes_allocated{0};
std::atomic<uint64_t> bytes_freed{0};

}  // namespace

void* allocate_checked(size_t bytes) {
  constexpr uint64_t kCheckEvery = 16 << 20;  // bytes; asking the system reads several files
  const uint64_t before = bytes_allocated.fetch_add(bytes, std::memory_order_relaxed);
  // This is signed, since other threads may have allocated and freed more in between.
  const auto held = [&] {
    return double(int64_t(before + bytes - bytes_freed.load(std::memory_order_relaxed)));
  };
  try {
    if ((before + bytes) / kCheckEvery != before / kCheckEvery) require_memory(held());
    return ::operator new(bytes);
  } catch (const std::bad_alloc&) {
    const double needed = held();
    bytes_freed.fetch_add(bytes, std::memory_order_relaxed);
    throw OutOfMemory("the simulation", needed);
  }
}

void free_checked(void* block, size_t bytes) noexcept {
  ::operator delete(block);
  bytes_freed.fetch_add(bytes, std::memory_order_relaxed);
}

}  // namespace pkd::pim
