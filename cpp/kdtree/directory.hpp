// Finds a point from its id. Built on first need, so static users never pay for it.
//
// It holds coordinates, not positions, so rebuilds never touch it. It is dropped instead of grown
// or compacted, which keeps its size in step with the live points at amortised constant cost.
#pragma once

#include "kdtree/storage.hpp"

namespace pkd {

// The live ids.
IdSet collect_ids(const Storage& storage, Workers workers);

class Directory {
 public:
  Directory(const Storage& storage, Id issued, Workers workers);

  // Null unless the point is live. `id` must have been issued.
  [[nodiscard]] double* find(Id id) const {
    if (id < issued_ && !original_.contains(id)) return nullptr;
    double* point = &rows_[slot(id) * dims_];
    return std::isnan(*point) ? nullptr : point;
  }
  void prefetch(Id id) const {
    if (id >= issued_ || original_.contains(id)) simd::prefetch(&rows_[slot(id) * dims_]);
  }

  // Each returns false if the directory must be dropped.
  bool append(Rows<double> points) noexcept;
  [[nodiscard]] bool suits(size_t live) const noexcept { return used_ <= 4 * live + kSpare; }

  void erase(Id id) const noexcept { rows_[slot(id) * dims_] = NAN; }

  [[nodiscard]] size_t bytes() const { return original_.bytes() + used_ * dims_ * sizeof(double); }

 private:
  static constexpr size_t kSpare = 64;

  [[nodiscard]] size_t slot(Id id) const {
    return id < issued_ ? original_.rank(id) : original_.size() + size_t(id - issued_);
  }

  size_t dims_;
  Id issued_;       // when the directory was built; later ids follow in order
  IdSet original_;  // the ids live at that time
  Buffer<double> rows_;
  size_t used_;
};

}  // namespace pkd
