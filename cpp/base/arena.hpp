// The memory of one tree. It is reserved from the system in steps that grow with the tree, and cut
// into slabs. A task borrows an allocator, which carves blocks from a slab of its own. Freed blocks
// pass between allocators in short chains. Memory goes back to the system only with the whole
// arena.
#pragma once

#include <cstddef>
#include <mutex>
#include <vector>

#include "base/memory.hpp"
#include "base/pool.hpp"

namespace pkd {

class Arena;

class Allocator {
 public:
  // Slabs fill from both ends, so that nodes lie densely instead of between the leaves' points.
  enum class End : bool { kLow, kHigh };

  explicit Allocator(Arena& arena) : arena_(arena) {}

  // 32-byte aligned, and readable for simd::kOverreadBytes past its end.
  void* allocate(size_t bytes, End end);
  // The block may have come from any allocator of the same arena.
  void release(void* block, size_t bytes) noexcept;
  // Gives its free blocks back to the arena, for any allocator to use.
  void return_free_blocks() noexcept;

 private:
  friend class Arena;
  // A free block holds its own links.
  struct FreeBlock {
    FreeBlock* next;
    size_t length;          // of the chain from here on
    FreeBlock* next_chain;  // in the arena's list, if this starts a chain
  };

  void* carve(size_t bytes, End end);

  Arena& arena_;
  char* low_ = nullptr;  // what is left of its slab
  char* high_ = nullptr;
  size_t used_ = 0;               // may wrap: only the sum over all allocators has meaning
  std::vector<FreeBlock*> free_;  // a chain for each size class
};

class Arena {
 public:
  using Lease = Pool<Allocator>::Lease;

  // Call before `threads` threads allocate about `bytes` between them.
  void prepare(size_t threads, size_t bytes);

  // Call before the first update. Until then blocks are not reused, and the arena keeps no lists.
  void expect_releases();

  Lease borrow();

  // Takes over memory that is still in use. Each part that its user is done with is then offered.
  void adopt(Buffer<char> memory);
  void offer(const void* begin, const void* end);

  // The bytes that have been adopted or cut into slabs. The rest of a reservation is untouched.
  [[nodiscard]] size_t held() const { return held_; }
  // Whether it is time to move to a new arena: most of this one is idle, or blocks were lost.
  [[nodiscard]] bool wasteful() const noexcept;
  // Says that a failed update has lost track of some blocks.
  void note_lost_blocks() noexcept { lost_blocks_ = true; }

 private:
  friend class Allocator;

  // A slab with room for several blocks of this size, or for just one if it is large.
  std::span<char> take_slab(size_t block_bytes);
  std::span<char> take_fresh(size_t bytes);
  std::span<char> reserve(size_t bytes);
  Allocator::FreeBlock* take_chain(size_t size_class) noexcept;
  void give_chain(size_t size_class, Allocator::FreeBlock* chain) noexcept;

  Pool<Allocator> allocators_;
  std::mutex mutex_;  // guards changes to the next three; never held while asking for memory
  std::vector<std::atomic<Allocator::FreeBlock*>> chains_;  // for each size class
  std::vector<Buffer<char>> reservations_;
  std::vector<std::span<char>> offered_;
  std::mutex untouched_mutex_;
  std::span<char> untouched_;  // the rest of the latest reservation
  std::atomic<size_t> held_{0};
  size_t slab_bytes_ = 0;
  bool lost_blocks_ = false;
};

}  // namespace pkd
