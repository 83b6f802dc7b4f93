// Deals a batch of queries out to threads, in an order that follows the tree. Neighbouring queries
// then find their leaves in cache and their branches predicted.
#pragma once

#include "kdtree/tree.hpp"

namespace pkd {

// Tagged rows: each query, wrapped into the periodic box, with its row number in the batch.
using Chunk = Rows<double>;
// Enough to hide a call through a pointer, and few enough to stay in the first-level cache.
inline constexpr size_t kChunkSize = 256;

// With fewer tasks than this for each thread, some would stand idle at the end.
inline constexpr size_t kQueriesToBalance = 4;

using AnswerChunk = FunctionRef<void(Chunk, size_t thread)>;

void for_each_chunk(const Tree& tree, const AnyRows& queries, size_t threads, AnswerChunk answer);

// The same for the tree's own points, leaf by leaf; the tags are ids.
void for_each_own_chunk(const Tree& tree, size_t threads, AnswerChunk answer);

// Row numbers for results that have one row for each live point, in order of id.
class LiveRows {
 public:
  LiveRows(const Tree& tree, Workers workers) {
    if (tree.size() != size_t(tree.issued())) live_.emplace(collect_ids(tree.storage(), workers));
  }

  size_t operator()(Id id) const { return live_ ? live_->rank(id) : size_t(id); }

 private:
  std::optional<IdSet> live_;
};

}  // namespace pkd
