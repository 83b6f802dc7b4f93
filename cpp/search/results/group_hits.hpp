// Turns hits that arrive in no order into rows.
#pragma once

#include <numeric>

#include "search/results/ragged_result.hpp"

namespace pkd {

struct Hit {
  size_t query;
  Id id;
  double distance = 0;
};

// Rows are in order of id, or are cut to their `nearest` hits, in order, if that is not 0.
inline Hits group_hits(const std::vector<Hit>& hits, size_t queries, HitsFormat format,
                       size_t nearest = 0) {
  // A counting sort by query. Placing the hits moves each row's start up to its end.
  std::vector<size_t> ends(queries + 1);
  for (const Hit& hit : hits) ++ends[hit.query + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  const Buffer<const Hit*> grouped(hits.size());
  for (const Hit& hit : hits) grouped[ends[hit.query]++] = &hit;
  return HitSink::collect(queries, 1, format, [&](HitSink& sink) {
    HitList row;
    for (size_t query = 0, at = 0; query < queries; ++query) {
      row.size = 0;
      for (row.make_room(ends[query] - at); at < ends[query]; ++at, ++row.size) {
        row.ids[row.size] = grouped[at]->id;
        row.distances[row.size] = grouped[at]->distance;
      }
      if (nearest) row.sort_by_distance(nearest);
      if (!nearest) row.sort_by_id(format.distances);
      sink.add(query, row, 0);
    }
  });
}

}  // namespace pkd
