// Turns hits that arrive in no order into rows.
#pragma once

#include <numeric>

#include "base/sort_steps.hpp"
#include "search/results/ragged_result.hpp"

namespace pkd {

struct Hit {
  size_t query;
  Id id;
  double distance = 0;
};

// A stable counting sort, by keys below `keys`. Returns where the hits of each key end.
template <class Key>
std::vector<size_t> sort_by_counting(Buffer<const Hit*>& hits, size_t keys, const Key& key) {
  std::vector<size_t> ends(keys + 1);
  for (const Hit* hit : hits) ++ends[key(*hit) + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  Buffer<const Hit*> sorted(hits.size());
  for (const Hit* hit : hits) sorted[ends[key(*hit)]++] = hit;
  hits = std::move(sorted);
  return ends;
}

// Rows are in order of id, or are cut to their `nearest` hits, in order, if that is not 0. With
// `steps`, the work of sorting is added to it: a step for each hit in each pass of a radix sort by
// id, or for each comparison of distances.
inline Hits group_hits(const std::vector<Hit>& hits, size_t queries, HitsFormat format,
                       size_t nearest = 0, uint64_t* steps = nullptr) {
  Buffer<const Hit*> grouped(hits.size());
  Id all_ids = 0;
  for (size_t i = 0; i < hits.size(); ++i) all_ids |= (grouped[i] = &hits[i])->id;
  const bool by_radix = steps && !nearest;
  const auto digit = int(std::bit_width(hits.size() / 2 + 1));  // bits; no more keys than hits
  for (int shift = 0; by_radix && shift < int(std::bit_width(uint64_t(all_ids))); shift += digit) {
    const size_t keys = std::min(size_t{1} << digit, size_t(all_ids >> shift) + 1);
    sort_by_counting(grouped, keys, [&](const Hit& hit) {
      return size_t(hit.id >> shift) % (size_t{1} << digit);
    });
    *steps += hits.size();
  }
  const std::vector<size_t> ends =
      sort_by_counting(grouped, queries, [](const Hit& hit) { return hit.query; });
  if (steps) *steps += hits.size();
  for (size_t query = 0, begin = 0; steps && nearest && query < queries; begin = ends[query++]) {
    std::ranges::sort(grouped.data() + begin, grouped.data() + ends[query], counting(*steps),
                      [&](const Hit* hit) { return std::pair(hit->distance, hit->id); });
  }
  return HitSink::collect(queries, 1, format, [&](HitSink& sink) {
    HitList row;
    for (size_t query = 0, at = 0; query < queries; ++query) {
      row.size = 0;
      for (row.make_room(ends[query] - at); at < ends[query]; ++at, ++row.size) {
        row.ids[row.size] = grouped[at]->id;
        row.distances[row.size] = grouped[at]->distance;
      }
      if (nearest) row.sort_by_distance(nearest);
      if (!nearest && !by_radix) row.sort_by_id(format.distances);
      sink.add(query, row, 0);
    }
  });
}

}  // namespace pkd
