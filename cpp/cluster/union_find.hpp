#pragma once

#include <atomic>
#include <utility>

#include "base/memory.hpp"
#include "base/parallel.hpp"

namespace pkd {

// Lock-free. A set's root is its least member, so the result does not depend on the order of calls.
class UnionFind {
 public:
  UnionFind(size_t n, size_t threads) : parents_(n) {
    parallel_blocks(n, kStreamGrain, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
      for (size_t i = begin; i < end; ++i) new (&parents_[i]) std::atomic<size_t>(i);
    });
  }

  // Halves the path. A stale parent is still an ancestor, so relaxed order is enough.
  size_t find(size_t i) const {
    for (size_t parent = parent_of(i); parent != i; parent = parent_of(i)) {
      const size_t above = parent_of(parent);
      if (above != parent) parents_[i].store(above, std::memory_order_relaxed);
      i = above;
    }
    return i;
  }

  [[nodiscard]] bool is_root(size_t i) const { return parent_of(i) == i; }
  [[nodiscard]] bool joined(size_t a, size_t b) const { return find(a) == find(b); }

  void unite(size_t a, size_t b) const {
    while ((a = find(a)) != (b = find(b))) {
      if (a < b) std::swap(a, b);
      if (size_t expected = a;
          parents_[a].compare_exchange_weak(expected, b, std::memory_order_relaxed))
        return;
    }
  }

  // A cheap unite, for an `i` that is alone, above `root`, and in no other thread's hands.
  void attach(size_t i, size_t root) const { parents_[i].store(root, std::memory_order_relaxed); }

 private:
  [[nodiscard]] size_t parent_of(size_t i) const {
    return parents_[i].load(std::memory_order_relaxed);
  }

  Buffer<std::atomic<size_t>> parents_;
};

}  // namespace pkd
