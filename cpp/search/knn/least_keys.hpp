// Each lane's least keys, in order. A key is a candidate's float32 squared distance, with its low
// bits replaced by the candidate's number.
#pragma once

#include "base/memory.hpp"
#include "base/parallel.hpp"
#include "base/sorting_networks.hpp"

namespace pkd {

class LeastKeys {
 public:
  // Above the key of every real candidate, and below those of padding, whose numbers mean nothing.
  static constexpr float kNone = 0x1p123F;

  // Rows beyond the k-th hold its near ties, of which a large k has more.
  explicit LeastKeys(size_t k)
      : size_(k < kNetworkRows ? std::bit_ceil(k + 1)
                               : round_up(k + 1 + k / kRowsPerSpare, kNetworkRows)),
        rows_(size_) {}

  // Makes room for more ties, up to a point.
  void widen(size_t k) {
    if (size_ >= std::min(kNetworkRows + 2 * k, kRowsPerNeighbor * k)) return;
    size_ += step();
    rows_ = Buffer<simd::Keys>(size_);
  }

  [[nodiscard]] size_t size() const { return size_; }
  // Candidates are taken in multiples of this, which is a power of two.
  [[nodiscard]] size_t step() const { return std::min(size_, kNetworkRows); }
  // With fewer new candidates than this, most of a merge would be spent on the old.
  [[nodiscard]] size_t batch() const { return std::max(step(), size_ / 2); }
  const simd::Keys& operator[](size_t row) const { return rows_[row]; }

  void clear() { std::ranges::fill(rows_, simd::Keys(simd::splat(kNone))); }

  // Takes key(i) for each i in [begin, end).
  template <class Key>
  PKD_INLINE void take(size_t begin, size_t end, const Key& key) {
    if (size_ == 2) return take_in_registers<2>(begin, end, key);
    if (size_ == 4) return take_in_registers<4>(begin, end, key);
    if (size_ == 8) return take_in_registers<8>(begin, end, key);
    if (size_ == 16) return take_in_registers<16>(begin, end, key);
    fresh_.ensure(end - begin);
    simd::Keys* out = fresh_.data();
    for (size_t at = begin; at < end; at += kNetworkRows, out += kNetworkRows) {
      simd::Keys block[kNetworkRows];
      sorted_block(block, at, key);
      unrolled<kNetworkRows>([&](auto i) PKD_LAMBDA { out[i] = block[i]; });
    }
    merge_blocks(fresh_.data(), end - begin);
    keep_least(rows_.data(), size_, fresh_.data(), end - begin);
  }

 private:
  // A lattice has this many ties. For more, a lane is better settled alone.
  static constexpr size_t kRowsPerNeighbor = 16;
  static constexpr size_t kRowsPerSpare = 32;

  template <size_t N, class Key>
  PKD_INLINE static void sorted_block(simd::Keys (&block)[N], size_t first, const Key& key) {
    unrolled<N>([&](auto i) PKD_LAMBDA { block[i] = key(first + i); });
    sort_block(block);
  }

  template <size_t N, class Key>
  PKD_INLINE void take_in_registers(size_t begin, size_t end, const Key& key) {
    simd::Keys* const rows = rows_.data();
    simd::Keys kept[N];
    unrolled<N>([&](auto i) PKD_LAMBDA { kept[i] = rows[i]; });
    for (size_t at = begin; at < end; at += N) {
      simd::Keys block[N];
      sorted_block(block, at, key);
      unrolled<N>([&](auto i) PKD_LAMBDA { simd::order(kept[i], block[N - 1 - i]); });
      sort_bitonic_block(kept);
    }
    unrolled<N>([&](auto i) PKD_LAMBDA { rows[i] = kept[i]; });
  }

  size_t size_;
  Buffer<simd::Keys> rows_;
  Buffer<simd::Keys> fresh_;
};

}  // namespace pkd
