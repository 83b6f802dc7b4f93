#include "geometry/hit_list.hpp"

#include <algorithm>

#include "base/simd.hpp"

namespace pkd {

// Up to this length, counting ranks in vector lanes beats a sort and its mispredicted branches.
constexpr size_t kRankSortLimit = 32 * simd::kLanes;

void HitList::grow(size_t more) {
  const size_t capacity = 2 * (size + more) + kSlack;
  Buffer<Id> new_ids(capacity);
  Buffer<double> new_distances(capacity);
  spare_ids_ = Buffer<Id>(capacity);
  spare_distances_ = Buffer<double>(capacity);
  std::copy_n(ids.data(), size, new_ids.data());
  std::copy_n(distances.data(), size, new_distances.data());
  ids = std::move(new_ids);
  distances = std::move(new_distances);
}

// before(j, i) says, lane by lane, whether entry j goes before entries i, i + 1, ...
template <class Before>
void HitList::sort_by_rank(const Before& before) {
  constexpr size_t kStep = 2 * simd::kLanes;
  const size_t n = size;
  int64_t ranks[kRankSortLimit];
  for (size_t i = 0; i < n; i += kStep) {
    simd::Longs low{};
    simd::Longs high{};
    for (size_t j = 0; j < n; ++j) {
      low -= before(j, i);
      high -= before(j, i + simd::kLanes);
    }
    simd::store(ranks + i, low);
    simd::store(ranks + i + simd::kLanes, high);
  }
  for (size_t i = 0; i < n; ++i) {
    spare_ids_[size_t(ranks[i])] = ids[i];
    spare_distances_[size_t(ranks[i])] = distances[i];
  }
  std::swap(ids, spare_ids_);
  std::swap(distances, spare_distances_);
}

template <class Less>
void HitList::sort_by_comparison(size_t limit, const Less& less) {
  pairs_.resize(size);
  for (size_t i = 0; i < size; ++i) pairs_[i] = {distances[i], ids[i]};
  const auto end = pairs_.begin() + ptrdiff_t(limit);
  std::nth_element(pairs_.begin(), end, pairs_.end(), less);
  std::sort(pairs_.begin(), end, less);
  for (size_t i = 0; i < limit; ++i) {
    distances[i] = pairs_[i].distance;
    ids[i] = pairs_[i].id;
  }
}

void HitList::sort_by_id(bool with_distances) {
  if (size <= kRankSortLimit) {
    sort_by_rank([id = ids.data()](size_t j, size_t i) { return id[j] < simd::load(id + i); });
  } else if (with_distances) {
    sort_by_comparison(size, [](const Hit& a, const Hit& b) { return a.id < b.id; });
  } else {
    std::sort(ids.data(), ids.data() + size);
  }
}

void HitList::sort_by_distance(size_t limit) {
  limit = std::min(limit, size);
  if (size <= kRankSortLimit) {
    // Non-negative doubles order as their bits do, so a lower id can count as one bit less.
    sort_by_rank([id = ids.data(), distance = distances.data()](size_t j, size_t i) {
      return simd::load_as<int64_t>(distance + j) + (id[j] < simd::load(id + i)) <
             simd::load_as<simd::Longs>(distance + i);
    });
  } else {
    sort_by_comparison(limit, [](const Hit& a, const Hit& b) {
      return a.distance < b.distance || (a.distance == b.distance && a.id < b.id);
    });
  }
  size = limit;
}

}  // namespace pkd
