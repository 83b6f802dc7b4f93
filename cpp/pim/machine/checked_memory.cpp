#include "pim/machine/checked_memory.hpp"

#include <atomic>

#include "base/memory.hpp"

namespace pkd::pim {
namespace {

struct Totals {
  std::atomic<uint64_t> allocated{0};
  std::atomic<uint64_t> freed{0};

  // The difference is signed, since other threads go on between the two reads.
  [[nodiscard]] double held() const { return double(int64_t(allocated - freed)); }
};

Totals of_calls;
Totals of_structures;

Totals& totals_of(Lifetime lifetime) {
  return lifetime == Lifetime::kCall ? of_calls : of_structures;
}

}  // namespace

void* allocate_checked(size_t bytes, Lifetime lifetime) {
  constexpr uint64_t kCheckEvery = 16 << 20;  // bytes; asking the system reads several files
  Totals& totals = totals_of(lifetime);
  const uint64_t before = totals.allocated.fetch_add(bytes);
  try {
    if ((before + bytes) / kCheckEvery != before / kCheckEvery) {
      // A module's heap keeps up to a quarter of its size in reserve, which is not yet touched.
      const double lasting = lifetime == Lifetime::kCall ? 0 : double(bytes) + totals.held() / 4;
      require_memory(of_calls.held() + lasting);
    }
    return ::operator new(bytes);
  } catch (const std::bad_alloc&) {
    const double needed = of_calls.held() + of_structures.held();
    totals.freed += bytes;
    throw OutOfMemory("the simulation", needed);
  }
}

void free_checked(void* block, size_t bytes, Lifetime lifetime) noexcept {
  ::operator delete(block);
  totals_of(lifetime).freed += bytes;
}

}  // namespace pkd::pim
