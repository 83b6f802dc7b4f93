// Divides a batch of queries among threads, in an order that follows the tree. Neighbouring queries
// then find their leaves in cache and their branches predicted.
#pragma once

#include "geometry/coordinate_checks.hpp"
#include "kdtree/kept_rows.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

// Some queries, wrapped into the periodic box. The id of each row is its tag, which is its row
// number in the batch. A chunk is never empty.
using Chunk = Rows<double>;
// Enough to hide a call through a pointer, and few enough to stay in the first-level cache.
inline constexpr size_t kChunkSize = 256;

using AnswerChunk = FunctionRef<void(Chunk, size_t thread)>;

// The queries of a batch: given rows, or the live points of a tree, whose tags are then their ids.
class Queries {
 public:
  // The caller's rows, which must be finite.
  static Queries checked(const AnyRows& rows, Workers workers) {
    Queries queries(rows);
    queries.magnitudes_ = require_finite(rows, "'x'", workers);
    return queries;
  }
  // Rows that need no check, such as copies of the points of the tree that they will search.
  explicit Queries(const AnyRows& rows) : rows_(rows) {}
  explicit Queries(const Tree& own) : own_(&own) {}
  // Only the points that choose() keeps when their turn comes. It must outlive this.
  Queries(const Tree& own, Keep choose) : own_(&own), choose_(choose) {}

  // If points are chosen, this is only an upper bound.
  [[nodiscard]] size_t size() const { return own_ ? own_->size() : row_count(rows_); }

  [[nodiscard]] Magnitudes magnitudes() const { return own_ ? own_->magnitudes() : magnitudes_; }

  // Null for a tree's points.
  [[nodiscard]] const AnyRows* given() const { return own_ ? nullptr : &rows_; }

  // With `order`, given rows are first sieved by the tree that they will search. A tree's own
  // points always come leaf by leaf.
  void for_each_chunk(const Tree& searched, bool order, size_t threads, AnswerChunk answer) const;

 private:
  AnyRows rows_;
  Magnitudes magnitudes_{.least = 0};
  const Tree* own_ = nullptr;
  std::optional<Keep> choose_;
};

// Row numbers for results that have one row for each live point, in order of id.
class LiveRows {
 public:
  LiveRows(const Tree& tree, Workers workers) {
    if (tree.size() != size_t(tree.issued())) live_.emplace(collect_ids(tree.storage(), workers));
  }
  explicit LiveRows(IdSet some) : live_(std::move(some)) {}
  // For ids that count up from this one.
  explicit LiveRows(Id first) : first_(first) {}

  // If it was made from a set.
  [[nodiscard]] const IdSet& members() const { return *live_; }  // NOLINT(*-optional-access)

  size_t operator()(Id id) const { return live_ ? live_->rank(id) : size_t(id - first_); }

 private:
  std::optional<IdSet> live_;
  Id first_ = 0;
};

}  // namespace pkd
