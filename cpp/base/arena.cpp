#include "base/arena.hpp"

#include <algorithm>
#include <bit>
#include <thread>

#include "base/parallel.hpp"
#include "base/simd.hpp"

namespace pkd {
namespace {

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

class SpinGuard {
 public:
  explicit SpinGuard(std::atomic_flag& flag) : flag_(flag) {
    while (flag_.test_and_set(std::memory_order_acquire)) std::this_thread::yield();
  }
  ~SpinGuard() { flag_.clear(std::memory_order_release); }

 private:
  std::atomic_flag& flag_;
};

}  // namespace

void Arena::prepare(size_t threads, size_t bytes) {
  if (lanes_.size() < threads) lanes_.resize(threads);
  if (reserved_ && free_.empty()) free_ = std::vector<FreeList>(kSizeClasses);
  const size_t share = (reserved_ + bytes) / lanes_.size();
  slab_bytes_ = share >= kHugePage ? kHugePage : round_up(share / 4 + 512, 64);
}

void* Arena::allocate(size_t bytes, End end, size_t thread) {
  const SizeClass size = size_class(bytes);
  Lane& lane = lanes_[thread];
  void* block = nullptr;
  if (size.index < free_.size() && free_[size.index].head.load(std::memory_order_relaxed)) {
    FreeList& list = free_[size.index];
    const SpinGuard guard(list.busy);
    block = list.head.load(std::memory_order_relaxed);
    if (block) list.head.store(simd::load_as<void*>(block), std::memory_order_relaxed);
  }
  if (!block && size_t(lane.high - lane.low) < size.bytes) {
    if (size.bytes > slab_bytes_ / 8) {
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
  lanes_[thread].used -= size.bytes;
  if (size.index >= free_.size()) return;
  FreeList& list = free_[size.index];
  const SpinGuard guard(list.busy);
  simd::store(block, list.head.load(std::memory_order_relaxed));
  list.head.store(block, std::memory_order_relaxed);
}

size_t Arena::used() const noexcept {
  size_t bytes = 0;
  for (const Lane& lane : lanes_) bytes += lane.used;
  return bytes;
}

size_t Arena::idle() const noexcept {
  size_t bytes = reserved_ - used();
  for (const Lane& lane : lanes_) bytes -= size_t(lane.high - lane.low);
  return bytes;
}

char* Arena::add_slab(size_t bytes) {
  Buffer<char> slab(bytes);
  const std::scoped_lock lock(slabs_mutex_);
  slabs_.push_back(std::move(slab));
  reserved_ += bytes;
  return slabs_.back().data();
}

}  // namespace pkd
