// The memory of one tree. Each thread carves blocks from a slab of its own, and freed blocks wait
// in shared lists by size. Slabs go back to the system only with the whole arena.
#pragma once

#include <atomic>
#include <cstddef>
#include <mutex>
#include <vector>

#include "base/memory.hpp"

namespace pkd {

class Arena {
 public:
  // Slabs fill from both ends, so that nodes lie densely instead of between the leaves' points.
  enum class End : bool { kLow, kHigh };

  // Call before `threads` threads allocate about `bytes` between them.
  void prepare(size_t threads, size_t bytes);

  // 32-byte aligned, and readable for simd::kOverreadBytes past its end.
  void* allocate(size_t bytes, End end, size_t thread);
  void release(void* block, size_t bytes, size_t thread) noexcept;

  [[nodiscard]] size_t reserved() const { return reserved_; }
  [[nodiscard]] size_t used() const noexcept;
  // Bytes that were handed out once and are not in use now.
  [[nodiscard]] size_t idle() const noexcept;
  // Counts blocks that a failed update abandoned as idle.
  void write_off(size_t bytes) noexcept { lanes_[0].used -= bytes; }

 private:
  struct Lane {
    char* low = nullptr;
    char* high = nullptr;
    size_t used = 0;  // may wrap: only the sum over lanes has meaning
    char padding[104];
  };
  struct FreeList {
    std::atomic<void*> head{nullptr};
    std::atomic_flag busy;
  };
  static constexpr size_t kSizeClasses = 400;

  char* add_slab(size_t bytes);

  std::vector<Lane> lanes_;
  std::vector<FreeList> free_;  // made by the first update: a static tree frees nothing
  std::mutex slabs_mutex_;
  std::vector<Buffer<char>> slabs_;
  size_t reserved_ = 0;
  size_t slab_bytes_ = 0;
};

}  // namespace pkd
