#include "base/arena.hpp"

#include <algorithm>
#include <bit>
#include <cstdint>

#include "base/simd.hpp"

namespace pkd {
namespace {

constexpr size_t kSlabsPerShare = 4;   // so that a small tree leaves little of its last slab unused
constexpr size_t kSlowGrowth = 8;      // an update's slabs are this much smaller than a build's
constexpr size_t kLeastSlab = 512;     // bytes: a root's children and a few points
constexpr size_t kBlocksPerSlab = 8;   // at least; a larger block would waste much of a slab's end
constexpr size_t kLeastOffer = 16384;  // bytes: kBlocksPerSlab ordinary leaves
// Offered memory is cut up, so that little of it is left unused in each allocator's last slab.
constexpr size_t kMostOffer = 256 << 10;
// A reservation adds this share of what is held, so their number grows with the logarithm of that.
constexpr size_t kHeldPerReserved = 8;

constexpr size_t kSizeClasses = 400;  // up to blocks of 32 TiB
constexpr size_t kChainLength = 32;   // blocks, which repay taking the arena's lock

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

void* Allocator::allocate(size_t bytes, End end) {
  const SizeClass size = size_class(bytes);
  FreeBlock* reused = nullptr;
  if (!free_.empty())
    reused = free_[size.index] ? free_[size.index] : arena_.take_chain(size.index);
  if (reused) simd::prefetch(free_[size.index] = reused->next);
  void* block = reused ? reused : carve(size.bytes, end);
  used_ += size.bytes;
  return block;
}

void* Allocator::carve(size_t bytes, End end) {
  if (size_t(high_ - low_) < bytes) {
    const std::span<char> slab = arena_.take_slab(bytes);
    if (slab.size() < 2 * bytes) return slab.data();
    low_ = slab.data();
    high_ = low_ + slab.size();
  }
  return end == End::kLow ? std::exchange(low_, low_ + bytes) : high_ -= bytes;
}

void Allocator::release(void* block, size_t bytes) noexcept {
  const SizeClass size = size_class(bytes);
  used_ -= size.bytes;
  FreeBlock*& chain = free_[size.index];
  if (chain && chain->length == kChainLength)
    arena_.give_chain(size.index, std::exchange(chain, nullptr));
  chain = new (block) FreeBlock{chain, chain ? chain->length + 1 : 1, nullptr};
}

void Allocator::return_free_blocks() noexcept {
  for (size_t index = 0; index < free_.size(); ++index) {
    if (free_[index]) arena_.give_chain(index, std::exchange(free_[index], nullptr));
  }
}

void Arena::expect_releases() {
  if (chains_.empty()) chains_ = decltype(chains_)(kSizeClasses);
}

Arena::Lease Arena::borrow() {
  Lease allocator = allocators_.borrow(*this);
  allocator->free_.resize(chains_.size());
  return allocator;
}

Allocator::FreeBlock* Arena::take_chain(size_t size_class) noexcept {
  if (!chains_[size_class].load(std::memory_order_relaxed)) return nullptr;
  const std::scoped_lock lock(mutex_);
  Allocator::FreeBlock* chain = chains_[size_class];
  if (chain) chains_[size_class] = chain->next_chain;
  return chain;
}

void Arena::give_chain(size_t size_class, Allocator::FreeBlock* chain) noexcept {
  const std::scoped_lock lock(mutex_);
  chain->next_chain = chains_[size_class].exchange(chain);
}

void Arena::prepare(size_t threads, size_t bytes) {
  threads = std::max(threads, allocators_.size());
  // Any thread may start a slab for one block, so large ones would make the size a matter of luck.
  const size_t share = (held_ / kSlowGrowth + bytes) / threads;
  const size_t total = held_ + bytes;
  slab_bytes_ =
      total / threads >= kHugePage ? kHugePage : round_up(share / kSlabsPerShare + kLeastSlab, 64);
  // A large tree's slabs are cut from huge pages whatever their size. Small ones then leave less
  // unused at the end of a build on many threads.
  constexpr size_t kLargeTree = 4 * kHeldPerReserved * kHugePage;
  constexpr size_t kSlabsPerThread = 16;
  if (total >= kLargeTree)
    slab_bytes_ = std::min(slab_bytes_, round_up(total / threads / kSlabsPerThread, 64));
}

std::span<char> Arena::take_slab(size_t block_bytes) {
  if (const std::scoped_lock lock(mutex_);
      !offered_.empty() && block_bytes <= offered_.back().size() / kBlocksPerSlab) {
    const std::span<char> slab = offered_.back();
    offered_.pop_back();
    return slab;
  }
  const bool alone = block_bytes > slab_bytes_ / kBlocksPerSlab;
  const size_t bytes = alone ? block_bytes : slab_bytes_ - simd::kOverreadBytes;
  return take_fresh(round_up(bytes + simd::kOverreadBytes, 64)).first(bytes);
}

std::span<char> Arena::take_fresh(size_t bytes) {
  std::unique_lock lock(untouched_mutex_);
  const size_t step = held_ / kHeldPerReserved / kHugePage * kHugePage;
  if (untouched_.size() < bytes && bytes < step / 2) untouched_ = reserve(step);
  std::span<char> slab;
  if (untouched_.size() >= bytes) {
    slab = std::exchange(untouched_, untouched_.subspan(bytes)).first(bytes);
  } else {
    // Until the tree is large, or for a block that is, a slab is a reservation of its own.
    lock.unlock();
    slab = reserve(bytes);
  }
  held_ += bytes;
  return slab;
}

std::span<char> Arena::reserve(size_t bytes) {
  Buffer<char> memory(bytes);
  const std::scoped_lock lock(mutex_);
  return reservations_.emplace_back(std::move(memory));
}

bool Arena::wasteful() const noexcept {
  constexpr size_t kNotWorthMoving = 64 << 10;
  size_t used = 0;
  size_t carved = held_;
  allocators_.for_each([&](const Allocator& allocator) {
    used += allocator.used_;
    carved -= size_t(allocator.high_ - allocator.low_);
  });
  return lost_blocks_ || carved > 2 * used + kNotWorthMoving;
}

void Arena::adopt(Buffer<char> memory) {
  const std::scoped_lock lock(mutex_);
  held_ += reservations_.emplace_back(std::move(memory)).size();
}

void Arena::offer(const void* begin, const void* end) {
  char* low = static_cast<char*>(const_cast<void*>(begin));
  const auto bytes = size_t(static_cast<const char*>(end) - low);
  if (bytes < kLeastOffer) return;
  const size_t lead = -reinterpret_cast<uintptr_t>(low) % 64;
  const size_t pieces = ceil_div(bytes, kMostOffer);
  const size_t each = (bytes - lead) / pieces / 64 * 64;
  const std::scoped_lock lock(mutex_);
  for (size_t piece = pieces; piece-- > 0;)
    offered_.emplace_back(low + lead + piece * each, each - simd::kOverreadBytes);
}

}  // namespace pkd
