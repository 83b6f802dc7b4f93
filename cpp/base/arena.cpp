#include "base/arena.hpp"

#include <algorithm>
#include <bit>
#include <cstdint>

#include "base/parallel.hpp"
#include "base/simd.hpp"

namespace pkd {
namespace {

constexpr size_t kSlabsPerShare = 4;   // so that a small tree leaves little of its last slab unused
constexpr size_t kSlowGrowth = 8;      // an update's slabs are this much smaller than a build's
constexpr size_t kLeastSlab = 512;     // bytes: a root's children and a few points
constexpr size_t kBlocksPerSlab = 8;   // at least; a larger block would waste much of a slab's end
constexpr size_t kLeastOffer = 16384;  // bytes: kBlocksPerSlab ordinary leaves

struct SizeClass {
  size_t index;
  size_t bytes;
};

// Steps of 32 bytes up to 4 KiB, then eight steps to each doubling.
SizeClass size_class(size_t bytes) {
  const size_t units = ceil_div(bytes, 32);
  if (units <= 128) return {units, 32 * units};
  const auto shift = size_t(std::bit_width(units - 1)) - 4;
  const size_t steps = ceil_div(units, size_t{1} << shift);
  return {88 + 8 * shift + steps, (32 * steps) << shift};
}

}  // namespace

void Arena::prepare(size_t threads, size_t bytes) {
  if (lanes_.size() < threads) lanes_.resize(threads);
  for (size_t thread = 0; reserved_ && thread < threads; ++thread)
    lanes_[thread].free.resize(kSizeClasses);
  // Any thread may start a slab for one block, so large ones would make the size a matter of luck.
  const size_t share = (reserved_ / kSlowGrowth + bytes) / lanes_.size();
  const bool large = (reserved_ + bytes) / lanes_.size() >= kHugePage;
  slab_bytes_ = large ? kHugePage : round_up(share / kSlabsPerShare + kLeastSlab, 64);
}

void* Arena::allocate(size_t bytes, End end, size_t thread) {
  const SizeClass size = size_class(bytes);
  Lane& lane = lanes_[thread];
  void* block = size.index < lane.free.size() ? lane.free[size.index] : nullptr;
  if (block) {
    lane.free[size.index] = simd::load_as<void*>(block);
    simd::prefetch(lane.free[size.index]);
  } else if (size_t(lane.high - lane.low) < size.bytes) {
    if (!lane.offered.empty() && size.bytes <= lane.offered.back().size() / kBlocksPerSlab) {
      lane.low = lane.offered.back().data();
      lane.high = lane.low + lane.offered.back().size();
      lane.offered.pop_back();
    } else if (size.bytes > slab_bytes_ / kBlocksPerSlab) {
      block = add_slab(size.bytes + simd::kOverreadBytes);
    } else {
      lane.low = add_slab(slab_bytes_);
      lane.high = lane.low + slab_bytes_ - simd::kOverreadBytes;
    }
  }
  if (!block) {
    block =
        end == End::kLow ? std::exchange(lane.low, lane.low + size.bytes) : lane.high -= size.bytes;
  }
  lane.used += size.bytes;
  return block;
}

void Arena::release(void* block, size_t bytes, size_t thread) noexcept {
  const SizeClass size = size_class(bytes);
  Lane& lane = lanes_[thread];
  lane.used -= size.bytes;
  if (size.index < lane.free.size())
    simd::store(block, std::exchange(lane.free[size.index], block));
}

bool Arena::wasteful() const noexcept {
  constexpr size_t kNotWorthMoving = 64 << 10;
  size_t used = 0;
  size_t carved = reserved_;
  for (const Lane& lane : lanes_) {
    used += lane.used;
    carved -= size_t(lane.high - lane.low);
  }
  return lost_blocks_ || carved > 2 * used + kNotWorthMoving;
}

void Arena::adopt(Buffer<char> memory) {
  const std::scoped_lock lock(slabs_mutex_);
  reserved_ += slabs_.emplace_back(std::move(memory)).size();
}

void Arena::offer(const void* begin, const void* end, size_t thread) {
  char* low = static_cast<char*>(const_cast<void*>(begin));
  const auto bytes = size_t(static_cast<const char*>(end) - low);
  if (bytes < kLeastOffer) return;
  const size_t lead = -reinterpret_cast<uintptr_t>(low) % 64;
  lanes_[thread].offered.emplace_back(low + lead, (bytes - lead - simd::kOverreadBytes) / 64 * 64);
}

char* Arena::add_slab(size_t bytes) {
  Buffer<char> slab(bytes);
  char* memory = slab.data();
  adopt(std::move(slab));
  return memory;
}

}  // namespace pkd
