// Passes over an array, on top of parallel_for. No result depends on the number of threads.
#pragma once

#include <algorithm>
#include <functional>
#include <limits>
#include <numeric>
#include <span>
#include <type_traits>
#include <vector>

#include "base/memory.hpp"
#include "base/parallel.hpp"

namespace pkd {

// Lowers a value that other threads may be lowering too. A thread that then reads the new value
// with acquire order also sees what this one wrote before.
template <class T, class Less = std::less<>>
void lower_atomically(T& shared, std::type_identity_t<T> value, const Less& less = {}) {
  T seen = __atomic_load_n(&shared, __ATOMIC_ACQUIRE);
  while (less(value, seen) && !__atomic_compare_exchange_n(&shared, &seen, value, true,
                                                           __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE)) {
  }
}

// The items in one task of a pass. Many threads get smaller ones, so that each has several.
inline size_t stream_block(size_t n, size_t threads) {
  return threads == 1 ? kStreamGrain
                      : std::clamp(n / (8 * threads), kStreamGrain / 8, kStreamGrain);
}

// Calls f(i) for each i in [0, n), where f takes only a few instructions.
template <class F>
void parallel_each(size_t n, size_t threads, const F& f) {
  parallel_blocks(n, stream_block(n, threads), threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    const F local = f;  // a copy stays in registers, whatever the loop stores
                    for (size_t i = begin; i < end; ++i) local(i);
                  });
}

template <class T>
void parallel_fill(T* values, size_t n, size_t threads, std::type_identity_t<T> value) {
  parallel_each(n, threads, [values, value](size_t i) { values[i] = value; });
}

// Converts each value if the types differ.
template <class From, class To>
void parallel_copy(const From* from, size_t n, size_t threads, To* to) {
  parallel_blocks(
      n, stream_block(n, threads), threads, [&](size_t begin, size_t end, size_t /*thread*/) {
        std::transform(from + begin, from + end, to + begin, [](From x) { return To(x); });
      });
}

// The least and greatest value(i) for i in [0, n); the first is the greater if n is 0.
template <class Value>
auto parallel_extent(size_t n, size_t block, size_t threads, const Value& value) {
  using T = decltype(value(n));
  constexpr std::pair kNone{std::numeric_limits<T>::max(), std::numeric_limits<T>::lowest()};
  std::pair range = kNone;
  std::mutex mutex;
  parallel_blocks(n, block, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    auto [least, greatest] = kNone;
    for (size_t i = begin; i < end; ++i) {
      const T mine = value(i);
      least = std::min(least, mine);
      greatest = std::max(greatest, mine);
    }
    const std::scoped_lock lock(mutex);
    range = {std::min(range.first, least), std::max(range.second, greatest)};
  });
  return range;
}

// A prefix sum in two passes over blocks of [0, n). count(begin, end) gives a block's total, and
// then place(begin, end, before) is told the total of the blocks before it. Between the passes,
// prepare(total) may allocate the output.
template <class Count, class Prepare, class Place>
void parallel_scan(size_t n, size_t block, size_t threads, const Count& count,
                   const Prepare& prepare, const Place& place) {
  if (n <= block) {
    prepare(count(size_t{0}, n));
    return place(size_t{0}, n, size_t{0});
  }
  std::vector<size_t> before(ceil_div(n, block) + 1);
  parallel_blocks(n, block, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    before[begin / block + 1] = count(begin, end);
  });
  std::partial_sum(before.begin(), before.end(), before.begin());
  prepare(before.back());
  parallel_blocks(n, block, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    place(begin, end, before[begin / block]);
  });
}

// Replaces each count by the sum of the counts up to and including it.
template <class T>
void parallel_partial_sum(T* counts, size_t n, size_t threads) {
  if (threads == 1) return void(std::partial_sum(counts, counts + n, counts));
  parallel_scan(
      n, stream_block(n, threads), threads,
      [counts](size_t begin, size_t end) {
        return size_t(std::accumulate(counts + begin, counts + end, T{}));
      },
      [](size_t /*total*/) {},
      [counts](size_t begin, size_t end, size_t before) {
        std::inclusive_scan(counts + begin, counts + end, counts + begin, std::plus{}, T(before));
      });
}

// The middle step of a counting sort. `counts` has a row for each chunk of the items, and a column
// for each bucket. Each count becomes the place of that chunk's first item of that bucket.
template <class T>
void counts_to_places(T* counts, size_t chunks, size_t buckets, size_t threads) {
  constexpr size_t kCountsPerTask = 4096;
  constexpr size_t kMostColumns = 256;  // a task's sums lie on its stack
  const size_t columns = std::clamp<size_t>(round_up(kCountsPerTask / chunks, 8), 8, kMostColumns);
  const auto add_up = [=](size_t begin, size_t end, T* sums) {
    for (size_t chunk = 0; chunk < chunks; ++chunk) {
      for (size_t b = begin; b < end; ++b) sums[b - begin] += counts[chunk * buckets + b];
    }
  };
  parallel_scan(
      buckets, columns, chunks * buckets > 4 * kCountsPerTask ? threads : 1,
      [&](size_t begin, size_t end) {
        T sums[kMostColumns]{};
        add_up(begin, end, sums);
        return size_t(std::accumulate(sums, sums + (end - begin), T{}));
      },
      [](size_t /*total*/) {},
      [&](size_t begin, size_t end, size_t before) {
        T next[kMostColumns]{};
        add_up(begin, end, next);
        std::exclusive_scan(next, next + (end - begin), next, T(before));
        for (size_t chunk = 0; chunk < chunks; ++chunk) {
          for (size_t b = begin; b < end; ++b)
            next[b - begin] += std::exchange(counts[chunk * buckets + b], next[b - begin]);
        }
      });
}

// value(i) for each i in [0, n) that keep(i) accepts, in order.
template <class Keep, class Value>
auto parallel_filter(size_t n, size_t threads, const Keep& keep, const Value& value) {
  Buffer<std::remove_cvref_t<decltype(value(n))>> kept;
  parallel_scan(
      n, stream_block(n, threads), threads,
      [&](size_t begin, size_t end) {
        size_t count = 0;
        for (size_t i = begin; i < end; ++i) count += keep(i);
        return count;
      },
      [&](size_t total) { kept = decltype(kept)(total); },
      [&](size_t begin, size_t end, size_t before) {
        auto* out = kept.data() + before;
        for (size_t i = begin; i < end; ++i) {
          if (keep(i)) *out++ = value(i);
        }
      });
  return kept;
}

}  // namespace pkd
