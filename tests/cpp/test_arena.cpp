#include <cstring>
#include <functional>

#include "base/arena.hpp"
#include "base/random.hpp"
#include "base/team.hpp"
#include "check.hpp"

namespace pkd {
namespace {

TEST(blocks_of_many_threads_are_aligned_and_apart) {
  constexpr size_t kBlocks = 20'000;
  Arena arena;
  arena.prepare(8, 1000 * kBlocks);
  std::vector<std::span<char>> blocks(kBlocks);
  parallel_blocks(kBlocks, 100, 8, [&](size_t begin, size_t end, size_t /*thread*/) {
    const Arena::Lease allocator = arena.borrow();
    for (size_t i = begin; i < end; ++i) {
      const size_t bytes = 8 + mix(i) % (i % 1000 ? 2000 : 500'000);
      blocks[i] = {static_cast<char*>(allocator->allocate(bytes, Allocator::End(i % 2))), bytes};
      std::memset(blocks[i].data(), 1, bytes);
    }
  });
  std::ranges::sort(blocks, std::less{}, &std::span<char>::data);
  for (size_t i = 0; i < kBlocks; ++i) {
    CHECK(reinterpret_cast<uintptr_t>(blocks[i].data()) % 32 == 0);
    CHECK(i == 0 || blocks[i - 1].data() + blocks[i - 1].size() <= blocks[i].data());
  }
}

TEST(a_released_block_is_used_again) {
  Arena arena;
  arena.prepare(1, 4096);
  arena.expect_releases();
  const Arena::Lease allocator = arena.borrow();
  void* block = allocator->allocate(640, Allocator::End::kLow);
  allocator->release(block, 640);
  CHECK(allocator->allocate(630, Allocator::End::kLow) == block);
  allocator->release(block, 630);
  allocator->return_free_blocks();
  CHECK(arena.borrow()->allocate(640, Allocator::End::kLow) == block);
}

TEST(spare_pages_are_split_joined_bounded_and_released) {
  if (!wants_huge_pages(kHugePage)) return;
  end_idle_team();
  keep_spare_pages(true);
  const char* const first = Buffer<char>(5 * kHugePage).data();
  {
    const Buffer<char> low(2 * kHugePage);
    const Buffer<char> high(2 * kHugePage + 1);
    CHECK(low.data() == first && high.data() == first + 2 * kHugePage);
  }
  CHECK(Buffer<char>(5 * kHugePage).data() == first);
  free_pages(map_pages(kMostSpareBytes + 1), kMostSpareBytes + 1);
  CHECK(!take_spare_pages(kHugePage));
  CHECK(Buffer<char>(kHugePage).data());
  keep_spare_pages(false);
  CHECK(!take_spare_pages(kHugePage));
}

TEST(offered_memory_is_used_before_any_more_is_reserved) {
  Arena arena;
  arena.prepare(2, 1 << 20);
  Buffer<char> memory(1 << 20);
  const char* const begin = memory.data();
  arena.adopt(std::move(memory));
  arena.offer(begin, begin + (1 << 20));
  for (size_t i = 0; i < 1000; ++i) {
    const auto* block = static_cast<char*>(arena.borrow()->allocate(1024, Allocator::End::kLow));
    CHECK(begin <= block && block + 1024 <= begin + (1 << 20));
  }
  CHECK(arena.held() == 1 << 20);
}

}  // namespace
}  // namespace pkd
