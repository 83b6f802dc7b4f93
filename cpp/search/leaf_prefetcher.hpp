// Asks for the leaves that a batch of queries is about to read.
#pragma once

#include "kdtree/storage.hpp"
#include "search/planner.hpp"

namespace pkd {

// A prefetch is not free, so it leaves out a small tree, and the leaves that were read lately.
class LeafPrefetcher {
 public:
  explicit LeafPrefetcher(const Storage& storage)
      : storage_(storage), out_of_cache_(is_out_of_cache(storage)) {}

  [[nodiscard]] bool out_of_cache() const { return out_of_cache_; }

  PKD_INLINE void operator()(const Node& leaf) {
    if (!out_of_cache_) return;
    const Node*& seen = recent_[reinterpret_cast<uintptr_t>(&leaf) / sizeof(Node) % kRecent];
    if (std::exchange(seen, &leaf) != &leaf) storage_.prefetch_leaf(leaf);
  }

 private:
  static constexpr size_t kRecent = 256;  // leaves, which the second-level cache holds

  const Storage& storage_;
  bool out_of_cache_;
  const Node* recent_[kRecent]{};
};

}  // namespace pkd
