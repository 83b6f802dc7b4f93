#include "search/results/hit_list.hpp"

#include <algorithm>
#include <numeric>

#include "base/columns.hpp"

namespace pkd {

// Up to this length, counting ranks in vector lanes beats a sort and its mispredicted branches.
constexpr size_t kRankSortLimit = 32 * simd::kLanes;
// And up to this, a radix sort.
constexpr size_t kRankIdsLimit = 32 + 12 * simd::kLanes;
static_assert(kRankIdsLimit <= kRankSortLimit);

void HitList::grow(size_t more) {
  const size_t capacity = round_up(2 * (size + more) + kSlack, 8);
  Buffer<Id> larger(4 * capacity);
  const Id* const old_ids = ids.data();
  const double* const old_distances = distances.data();
  point_into(larger.data(), capacity);
  std::copy_n(old_ids, size, ids.data());
  std::copy_n(old_distances, size, distances.data());
  memory_ = std::move(larger);
}

// before(j, i) says, lane by lane, whether entry j goes before entries i, i + 1, ...
template <class Before>
void HitList::sort_by_rank(const Before& before, bool with_distances) {
  using Ranks = decltype(before(0, 0));
  using Rank = std::remove_cvref_t<decltype(Ranks{}[0])>;
  constexpr size_t kWidth = sizeof(Ranks) / sizeof(Rank);
  const size_t n = size;
  Rank ranks[kRankSortLimit + 2 * kWidth];
  for (size_t i = 0; i < n; i += 2 * kWidth) {
    Ranks low{};
    Ranks high{};
    for (size_t j = 0; j < n; ++j) {
      low -= before(j, i);
      high -= before(j, i + kWidth);
    }
    simd::store(ranks + i, low);
    simd::store(ranks + i + kWidth, high);
  }
  const auto permute = [&](auto& values, auto& spare) {
    const auto* const from = values.data();
    auto* const to = spare.data();
    for (size_t i = 0; i < n; ++i) to[ranks[i]] = from[i];
    std::swap(values, spare);
  };
  permute(ids, spare_ids_);
  if (with_distances) permute(distances, spare_distances_);
}

// Least significant digit first; a comparison sort would mispredict half of its branches.
void HitList::sort_ids_by_radix(bool with_distances) {
  constexpr size_t kWidest = 9;  // bits; the counts of more would take longer than a usual list
  uint64_t varying = 0;
  for (const Id id : ids.first(size)) varying |= uint64_t(id ^ ids[0]);
  const auto bits = size_t(std::bit_width(varying));
  const size_t width =
      ceil_div(bits, ceil_div(bits, std::min(kWidest, size_t(std::bit_width(size)))));
  const Id digits = Id{1} << width;
  for (size_t shift = 0, n = size; shift < bits; shift += width) {
    size_t next[1 << kWidest];
    std::fill_n(next, digits, 0);
    const Id* const from = ids.data();
    const double* const from_distances = distances.data();
    std::swap(ids, spare_ids_);
    std::swap(distances, spare_distances_);
    Id* const to = ids.data();
    double* const to_distances = distances.data();
    for (size_t i = 0; i < n; ++i) ++next[from[i] >> shift & (digits - 1)];
    std::exclusive_scan(next, next + digits, next, size_t{0});
    for (size_t i = 0; i < n; ++i) {
      const size_t at = next[from[i] >> shift & (digits - 1)]++;
      to[at] = from[i];
      if (with_distances) to_distances[at] = from_distances[i];
    }
  }
}

// With as many buckets as hits, most have few to sort.
void HitList::sort_distances_by_bucket(size_t limit) {
  const size_t n = size;
  const auto [least, greatest] = extent(distances.data(), n);
  const double scale = double(n - 1) / (greatest - least);
  const auto bucket = [least = least, scale = scale < kInfinity ? scale : 0](double distance) {
    return scale > 0 ? size_t((distance - least) * scale) : 0;
  };
  Id* const ends = spare_ids_.data();
  std::fill_n(ends, n, 0);
  for (const double distance : distances.first(n)) ++ends[bucket(distance)];
  std::exclusive_scan(ends, ends + n, ends, Id{0});
  pairs_.resize(n);
  Hit* const hits = pairs_.data();
  for (size_t i = 0; i < n; ++i) hits[ends[bucket(distances[i])]++] = {distances[i], ids[i]};
  const auto less = [](const Hit& a, const Hit& b) {
    return a.distance < b.distance || (a.distance == b.distance && a.id < b.id);
  };
  for (size_t b = 0, begin = 0; begin < limit; begin = size_t(ends[b++])) {
    const auto end = size_t(ends[b]);
    if (end > limit) std::nth_element(hits + begin, hits + limit, hits + end, less);
    if (end - begin > 1) std::sort(hits + begin, hits + std::min(end, limit), less);
  }
  for (size_t i = 0; i < limit; ++i) {
    distances[i] = hits[i].distance;
    ids[i] = hits[i].id;
  }
}

// Interpolates between two distances that enclose it, counting in vectors. A selection would
// mispredict half of its branches.
double HitList::distance_of_about(size_t k, size_t spare) {
  constexpr size_t kMostGuesses = 8;  // by then the distances are too uneven to interpolate
  double* const values = distances.data();
  const size_t n = size;
  auto [low, high] = extent(values, n);
  simd::store(values + n, simd::splat(kNaN));
  size_t below = 0;   // the distances under `low`
  size_t within = n;  // and those up to `high`
  for (size_t guesses = 0; guesses < kMostGuesses; ++guesses) {
    if (within <= k + spare || low == high) return high;
    const double share = (double(k - below) + double(spare) / 2) / double(within - below + 1);
    const double guess = simd::min(low + (high - low) * share, std::nextafter(high, low));
    simd::Doubles under = simd::splat(low);
    simd::Doubles over = simd::splat(high);
    size_t count = 0;
    for (size_t i = 0; i < n; i += simd::kLanes) {
      const simd::Doubles some = simd::load(values + i);
      count += simd::count(simd::at_most(some, guess));
      under = some <= guess ? simd::max(some, under) : under;
      over = some > guess ? simd::min(some, over) : over;
    }
    if (count >= k) {
      high = simd::highest(under);
      within = count;
    } else {
      low = simd::lowest(over);
      below = count;
    }
  }
  double* const copy = spare_distances_.data();
  std::nth_element(copy, copy + k - 1, std::copy_n(values, n, copy));
  return copy[k - 1];
}

void HitList::sort_by_id(bool with_distances) {
  if (size < 2) return;
  if (size > kRankIdsLimit) return sort_ids_by_radix(with_distances);
  // Ids of 32 bits fill twice the lanes.
  int32_t keys[kRankIdsLimit + 2 * simd::kFloatLanes];
  Id all_bits = 0;
  const Id* const id = ids.data();
  for (size_t i = 0, n = size; i < n; ++i) {
    keys[i] = int32_t(id[i]);
    all_bits |= id[i];
  }
  if (all_bits > INT32_MAX) return sort_ids_by_radix(with_distances);
  std::fill_n(keys + size, 2 * simd::kFloatLanes, 0);
  sort_by_rank([&](size_t j, size_t i) { return keys[j] < simd::load_as<simd::Keys>(keys + i); },
               with_distances);
}

void HitList::sort_by_distance(size_t limit) {
  limit = std::min(limit, size);
  if (limit == 1) {
    const double least = extent(distances.data(), size).first;
    Id lowest = INT64_MAX;
    for (size_t i = 0; i < size; ++i)
      lowest = std::min(lowest, ids[i] | (INT64_MAX & -Id{distances[i] != least}));
    distances[0] = least;
    ids[0] = lowest;
  } else if (size <= kRankSortLimit) {
    // Non-negative doubles order as their bits do, so a lower id can count as one bit less.
    sort_by_rank(
        [id = ids.data(), distance = distances.data()](size_t j, size_t i) {
          return simd::load_as<int64_t>(distance + j) + (id[j] < simd::load(id + i)) <
                 simd::load_as<simd::Longs>(distance + i);
        },
        true);
  } else {
    sort_distances_by_bucket(limit);
  }
  size = limit;
}

}  // namespace pkd
