#pragma once

#include <cstddef>
#include <vector>

#include "base/columns.hpp"
#include "base/id_set.hpp"
#include "base/memory.hpp"

namespace pkd {

// The hits of one query, as two columns that are reused from query to query.
class HitList {
 public:
  HitList() { point_into(inline_, kInline); }
  HitList(const HitList&) = delete;

  // Call before writing `more` entries past `size`. Also leaves room for whole vectors.
  void make_room(size_t more) {
    if (size + more + kSlack > ids.size()) grow(more);
  }

  void append(const HitList& other) {
    make_room(other.size);
    std::copy_n(other.ids.data(), other.size, ids.data() + size);
    std::copy_n(other.distances.data(), other.size, distances.data() + size);
    size += other.size;
  }

  // Keeps the entries for which keep(id, distance) holds, without a branch.
  template <class Keep>
  void filter(const Keep& keep) {
    size_t kept = 0;
    Id* const id = ids.data();
    double* const distance = distances.data();
    for (size_t i = 0, n = size; i < n; ++i) {
      const bool stays = keep(id[i], distance[i]);
      id[kept] = id[i];
      distance[kept] = distance[i];
      kept += stays;
    }
    size = kept;
  }

  // Drops an id that it has, and keeps the order. The distances are left undefined.
  void remove(Id id) {
    const size_t at = find(ids.data(), size, id);
    if (at < size) std::copy(ids.data() + at + 1, ids.data() + size--, ids.data() + at);
  }

  // The k-th least distance, or that of one of the next `spare`. There must be at least k.
  double distance_of_about(size_t k, size_t spare);

  // Ids must be distinct. Without `with_distances` that column is left undefined.
  void sort_by_id(bool with_distances);
  // Keeps the first `limit` in order of distance, then id.
  void sort_by_distance(size_t limit);

  std::span<Id> ids;
  std::span<double> distances;
  size_t size = 0;

 private:
  static constexpr size_t kSlack = 16;
  static constexpr size_t kInline = 192;  // so that a small search allocates nothing
  struct Hit {
    double distance;
    Id id;
  };

  void point_into(Id* memory, size_t capacity) {
    ids = {memory, capacity};
    spare_ids_ = {memory + capacity, capacity};
    distances = {reinterpret_cast<double*>(memory + 2 * capacity), capacity};
    spare_distances_ = {reinterpret_cast<double*>(memory + 3 * capacity), capacity};
  }
  void sort_ids_by_radix(bool with_distances);
  void sort_distances_by_bucket(size_t limit);
  void grow(size_t more);
  template <class Before>
  void sort_by_rank(const Before& before, bool with_distances);

  std::span<Id> spare_ids_;
  std::span<double> spare_distances_;
  Buffer<Id> memory_;
  alignas(64) Id inline_[4 * kInline];
  std::vector<Hit> pairs_;
};

}  // namespace pkd
