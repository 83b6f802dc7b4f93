// The memory of one tree. Each thread carves blocks from a slab of its own, and reuses those that
// it has freed. Slabs go back to the system only with the whole arena.
#pragma once

#include <cstddef>
#include <mutex>
#include <vector>

#include "base/memory.hpp"
#include "base/parallel.hpp"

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

  // Takes over memory that is still in use. Each part that its user is done with is then offered.
  void adopt(Buffer<char> memory);
  void offer(const void* begin, const void* end, size_t thread);

  [[nodiscard]] size_t reserved() const { return reserved_; }
  // Whether it is time to move to a new arena: most of this one is idle, or blocks were lost.
  [[nodiscard]] bool wasteful() const noexcept;
  // Says that a failed update has lost track of some blocks.
  void note_lost_blocks() noexcept { lost_blocks_ = true; }

 private:
  struct Lane {
    char* low = nullptr;
    char* high = nullptr;
    size_t used = 0;          // may wrap: only the sum over lanes has meaning
    std::vector<void*> free;  // a list for each size; a tree that is never updated has none
    std::vector<std::span<char>> offered;
    char padding[kFalseSharingBytes];
  };
  static constexpr size_t kSizeClasses = 400;  // up to blocks of 32 TiB

  char* add_slab(size_t bytes);

  std::vector<Lane> lanes_;
  std::mutex slabs_mutex_;
  std::vector<Buffer<char>> slabs_;
  size_t reserved_ = 0;
  size_t slab_bytes_ = 0;
  bool lost_blocks_ = false;
};

}  // namespace pkd
