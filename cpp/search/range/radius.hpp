// Fixed-radius queries from points. Radii are closed.
#pragma once

#include "geometry/ragged_result.hpp"
#include "kdtree/tree.hpp"
#include "search/options.hpp"

namespace pkd {

enum class HitOrder : uint8_t { kAny, kById, kByDistance };

struct RadiusOptions : SearchOptions {
  std::span<const double> radii;  // one for all queries, or one each
  HitOrder order = HitOrder::kAny;
  size_t most = SIZE_MAX;  // keep only this many of the nearest
  HitsFormat format{};

  [[nodiscard]] double radius(size_t row) const { return radii[radii.size() == 1 ? 0 : row]; }
};

Hits query_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                  Workers workers);
Buffer<int64_t> count_radius(const Tree& tree, const AnyRows& queries, const RadiusOptions& options,
                             Workers workers);

// The second tree's points around each live point of the first, in order of id; with `ordered`,
// only those of higher id. Before it goes on to a very large result, it calls require_room.
Hits radius_join(const Tree& first, const Tree& second, std::span<const double> period,
                 const RadiusOptions& options, bool ordered, Workers workers,
                 FunctionRef<void()> require_room);

// How many hits such a join has in all, where it is not ordered.
int64_t count_join(const Tree& first, const Tree& second, std::span<const double> period,
                   const RadiusOptions& options, Workers workers);

}  // namespace pkd
