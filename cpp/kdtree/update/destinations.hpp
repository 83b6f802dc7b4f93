// Where each point of a move goes.
#pragma once

#include "kdtree/storage.hpp"

namespace pkd {

class Destinations {
 public:
  // The set is of the rows' ids, which are distinct.
  Destinations(const IdSet& set, Rows<double> points, Workers workers);

  [[nodiscard]] const IdSet& ids() const { return ids_; }

  // Finds the new coordinates of one of those ids. A copy of it stays in registers.
  struct View {
    const double* points;
    size_t dims;
    const IdSet& ids;
    Id first;  // of the ids, if they are a run; or else -1
    const size_t* rows;

    PKD_INLINE const double* operator()(Id id) const {
      const size_t rank = first >= 0 ? size_t(id - first) : ids.rank(id);
      return points + dims * (rows ? rows[rank] : rank);
    }
  };
  [[nodiscard]] View view() const {
    return {points_.data, points_.dims, ids_, first_, rows_.data()};
  }
  const double* operator[](Id id) const { return view()(id); }

 private:
  const IdSet& ids_;
  Rows<double> points_;
  Id first_ = -1;
  Buffer<size_t> rows_;  // by rank; empty if the ids ascend
};

// The highest node whose split a point crosses in going from this leaf to `to`; null if it stays in
// the leaf's cell. Every point that is taken from a heavy leaf must come in anew.
const Node* split_crossed(const Storage& storage, const Node& leaf, const double* to);

}  // namespace pkd
