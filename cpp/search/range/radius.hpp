// Fixed-radius queries from points. Radii are closed.
#pragma once

#include "kdtree/tree.hpp"
#include "search/options.hpp"
#include "search/results/ragged_result.hpp"

namespace pkd {

enum class HitOrder : uint8_t { kAny, kById, kByDistance };

struct RadiusOptions : SearchOptions {
  std::span<const double> radii{};  // one for all queries, or one each
  HitOrder order = HitOrder::kAny;
  size_t most = SIZE_MAX;  // keep only this many of the nearest
  HitsFormat format{};

  [[nodiscard]] double radius(size_t row) const { return radii[radii.size() == 1 ? 0 : row]; }
};

Hits query_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                  Workers workers);
Buffer<int64_t> count_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                             Workers workers);

// May drop some of the hits of the point with this id, the same way each time.
using ReviseHits = FunctionRef<void(Id id, size_t row, HitList& found)>;

// A row for each of some of the tree's points, whose ids ascend, and then empty rows. If `ordered`,
// a point finds only higher ids. Each row is revised once it is sorted, and has no limit. Before it
// goes on to a very large result, it calls require_room, which may throw.
Hits revised_radius(const Tree& tree, std::span<const Id> ids, bool ordered,
                    const RadiusOptions& options, Workers workers, ReviseHits revise,
                    FunctionRef<void()> require_room);

// The same for given rows, whose ids are their numbers.
Hits revised_radius(const Tree& tree, Rows<double> queries, const RadiusOptions& options,
                    Workers workers, ReviseHits revise, FunctionRef<void()> require_room);

// A join searches one tree around each live point of another, under the given period.
struct Join {
  const Tree& queries;
  const Tree& searched;
  std::span<const double> period;
  bool ordered = false;  // only points of higher id than the query's are found
};

// Rows are in order of the queries' ids.
Hits radius_join(const Join& join, const RadiusOptions& options, Workers workers);

// How many hits each row of that join has.
Buffer<int64_t> count_join_rows(const Join& join, const RadiusOptions& options, Workers workers);
// How many it has in all.
int64_t count_join(const Join& join, const RadiusOptions& options, Workers workers);
// Whether that is below the limit. It stops counting once it is not.
bool has_fewer_hits(size_t limit, const Join& join, const RadiusOptions& options, Workers workers);

}  // namespace pkd
