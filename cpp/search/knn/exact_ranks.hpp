// Each lane's neighbours with their true distances, put in order of distance and then id.
#pragma once

#include "search/packet.hpp"

namespace pkd {

class ExactRanks {
 public:
  struct Row {
    Lanes distances;
    Id ids[Lanes::kCount];
  };

  void start(size_t most) {
    rows_.ensure(most);
    size_ = 0;
  }
  PKD_INLINE void set(size_t half, simd::Doubles distances, simd::Longs ids) const {
    set(rows_[size_], half, distances, ids);
  }
  void next() { ++size_; }
  [[nodiscard]] const Row* rows() const { return rows_.data(); }

  // An insertion sort in all lanes at once, since only near ties are out of place. Gives up, and
  // returns false, when a general sort of each lane would be faster.
  [[nodiscard]] bool sort() const {
    constexpr size_t kMovesPerRow = 64;
    Row* const rows = rows_.data();
    for (size_t i = 1, moves = 0, n = size_; i < n; ++i) {
      for (size_t at = i; at > 0 && order(rows[at - 1], rows[at]); --at) ++moves;
      if (moves > kMovesPerRow * n) return false;
    }
    return true;
  }

 private:
  PKD_INLINE static void set(Row& row, size_t half, simd::Doubles distances, simd::Longs ids) {
    row.distances.set_half(half, distances);
    simd::store(row.ids + half * simd::kLanes, ids);
  }

  // Returns whether any lane changed.
  PKD_INLINE static bool order(Row& first, Row& second) {
    return both_halves([&](size_t half) PKD_LAMBDA {
      const simd::Doubles a = first.distances.half(half);
      const simd::Doubles b = second.distances.half(half);
      const simd::Longs i = simd::load(first.ids + half * simd::kLanes);
      const simd::Longs j = simd::load(second.ids + half * simd::kLanes);
      const simd::Longs swap = (b < a) | ((b == a) & (j < i));
      set(first, half, simd::min(a, b), swap ? j : i);
      set(second, half, simd::max(a, b), swap ? i : j);
      return simd::bits(swap);
    });
  }

  Buffer<Row> rows_;
  size_t size_ = 0;
};

}  // namespace pkd
