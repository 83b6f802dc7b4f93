#include "search/tiles/merging.hpp"

#include <tuple>

#include "search/results/hit_list.hpp"

namespace pkd {
namespace {

void require_scratch_intact(bool holds) {
  if (!holds) throw std::invalid_argument("a scratch file in the tree's folder is damaged");
}

}  // namespace

void TileHits::require_consistent(size_t queries) const {
  require_scratch_intact(rows.size() == counts.size() &&
                         (distances.empty() || distances.size() == ids.size()));
  size_t left = ids.size();
  for (size_t i = 0; i < rows.size(); ++i) {
    require_scratch_intact(size_t(rows[i]) < queries && size_t(counts[i]) <= left);
    left -= size_t(counts[i]);
  }
}

void merge_nearest(const TileHits& hits, size_t k, double* distances, Id* ids) {
  using Neighbor = std::pair<double, Id>;
  std::vector<Neighbor> known(k);
  size_t end = 0;
  for (size_t i = 0; i < hits.rows.size(); ++i) {
    size_t hit = std::exchange(end, end + size_t(hits.counts[i]));
    if (hit == end) continue;
    const size_t row = size_t(hits.rows[i]) * k;
    for (size_t j = 0; j < k; ++j) known[j] = {distances[row + j], ids[row + j]};
    for (size_t j = 0, old = 0; j < k; ++j) {
      const bool is_new = hit < end && Neighbor(hits.distances[hit], hits.ids[hit]) < known[old];
      std::tie(distances[row + j], ids[row + j]) =
          is_new ? Neighbor(hits.distances[hit], hits.ids[hit]) : known[old];
      ++(is_new ? hit : old);
    }
  }
}

void append_hits(const TileHits& hits, std::span<int64_t> next, HitsView result) {
  size_t from = 0;
  for (size_t i = 0; i < hits.rows.size(); ++i) {
    const auto row = size_t(hits.rows[i]);
    const int64_t count = hits.counts[i];
    const int64_t to = std::exchange(next[row], next[row] + count);
    require_scratch_intact(to + count <= result.offsets[row + 1]);
    std::copy_n(hits.ids.data() + from, count, result.ids + to);
    if (!hits.distances.empty())
      std::copy_n(hits.distances.data() + from, count, result.distances + to);
    from += size_t(count);
  }
}

void sort_hits(HitsView hits, Workers workers) {
  constexpr size_t kRowsPerTask = 256;
  const size_t threads = workers.threads(size_t(hits.offsets.back()), kStreamGrain);
  PerThread<HitList> lists(threads);
  const auto sort_rows = [&](size_t begin, size_t end, size_t thread) {
    HitList& list = lists.get(thread);
    for (size_t row = begin; row < end; ++row) {
      const int64_t first = hits.offsets[row];
      const auto count = size_t(hits.offsets[row + 1] - first);
      list.size = 0;
      list.make_room(count);
      list.size = count;
      std::copy_n(hits.ids + first, count, list.ids.data());
      std::copy_n(hits.distances + first, count, list.distances.data());
      list.sort_by_distance(count);
      std::copy_n(list.ids.data(), count, hits.ids + first);
      std::copy_n(list.distances.data(), count, hits.distances + first);
    }
  };
  parallel_blocks(hits.offsets.size() - 1, kRowsPerTask, threads, sort_rows);
}

}  // namespace pkd
