// A few freed runs of huge pages, kept for the next call as malloc keeps smaller blocks. The system
// clears every page that it hands out, which is a fifth of the time of a loop of middling calls.
#pragma once

#include <atomic>
#include <cstdint>

#include "base/memory.hpp"

namespace pkd {

// It has no lock, which a fork could leave held. A run is one word: its address plus its pages.
class SparePages {
 public:
  using Release = void (*)(void* run, size_t pages);

  explicit constexpr SparePages(Release release) noexcept : release_(release) {}

  // Null unless there is a run of just this length.
  void* take(size_t pages) noexcept {
    for (std::atomic<uintptr_t>& slot : slots_) {
      uintptr_t run = slot;
      if (!run || run % kHugePage != pages || !slot.compare_exchange_strong(run, 0)) continue;
      held_ -= pages;
      return address(run);
    }
    return nullptr;
  }

  // Keeps the run in place of the oldest, or releases it.
  void give(void* run, size_t pages) noexcept {
    if (pages > kMostHeld / 2 || given_.fetch_add(pages) < kSignOfALoop)
      return release_(run, pages);
    held_ += pages;
    const size_t at = next_++;
    replace(at, reinterpret_cast<uintptr_t>(run) + pages);
    for (size_t i = 1; i <= kSlots && held_ > kMostHeld; ++i) replace(at + i, 0);
  }

  void clear() noexcept {
    for (size_t i = 0; i < kSlots; ++i) replace(i, 0);
  }

 private:
  static constexpr size_t kMostHeld = 16;  // pages: half of what glibc's malloc may keep
  static constexpr size_t kSlots = kMostHeld;
  static constexpr size_t kSignOfALoop = 2 * kMostHeld;  // a program that builds once keeps none

  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  static void* address(uintptr_t run) { return reinterpret_cast<void*>(run - run % kHugePage); }

  void replace(size_t slot, uintptr_t run) noexcept {
    const uintptr_t old = slots_[slot % kSlots].exchange(run);
    if (!old) return;
    held_ -= old % kHugePage;
    release_(address(old), old % kHugePage);
  }

  Release release_;
  std::atomic<uintptr_t> slots_[kSlots]{};
  std::atomic<size_t> held_{0};
  std::atomic<size_t> given_{0};
  std::atomic<size_t> next_{0};
};

}  // namespace pkd
