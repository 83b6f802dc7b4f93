// Keeps the simulator within the real machine's memory. A call's messages, tasks and hits grow in
// many small containers, on many threads, so no one allocation shows that the call is too large.
#pragma once

#include <memory>
#include <vector>

namespace pkd::pim {

// These keep one total for the process, and throw OutOfMemory unless as much again is free. That
// covers the pages that the containers have yet to touch, and the smaller ones that are not
// checked.
void* allocate_checked(size_t bytes);
void free_checked(void* block, size_t bytes) noexcept;

// For what lives no longer than a call.
template <class T>
struct Checked {
  using value_type = T;

  Checked() = default;
  template <class Other>
  Checked(const Checked<Other>& /*other*/) {}

  T* allocate(size_t count) { return static_cast<T*>(allocate_checked(count * sizeof(T))); }
  void deallocate(T* block, size_t count) noexcept { free_checked(block, count * sizeof(T)); }
  bool operator==(const Checked&) const = default;
};

template <class T>
using CheckedVector = std::vector<T, Checked<T>>;

}  // namespace pkd::pim
