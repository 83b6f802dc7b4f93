// Keeps the simulator within the real machine's memory. Messages, tasks, hits and records grow in
// many small containers, on many threads, so no one allocation shows that a call is too large.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace pkd::pim {

enum class Lifetime : uint8_t { kCall, kStructure };

// These keep totals for the process, and throw OutOfMemory unless as much is still free as the
// calls hold. That covers the pages that containers have yet to touch, and the smaller, unchecked
// ones.
void* allocate_checked(size_t bytes, Lifetime lifetime);
void free_checked(void* block, size_t bytes, Lifetime lifetime) noexcept;

template <class T, Lifetime For = Lifetime::kCall>
struct Checked {
  using value_type = T;
  template <class Other>
  struct rebind {  // NOLINT(readability-identifier-naming): the standard names it
    using other = Checked<Other, For>;
  };

  Checked() = default;
  template <class Other>
  Checked(const Checked<Other, For>& /*other*/) {}

  T* allocate(size_t count) { return static_cast<T*>(allocate_checked(count * sizeof(T), For)); }
  void deallocate(T* block, size_t count) noexcept { free_checked(block, count * sizeof(T), For); }
  bool operator==(const Checked&) const = default;
};

template <class T, Lifetime For = Lifetime::kCall>
using CheckedVector = std::vector<T, Checked<T, For>>;

}  // namespace pkd::pim
