// Searches of one tree against another, where one is on a machine: the other's points become
// radius queries on its modules.
#pragma once

#include "pim/kdtree/tree.hpp"
#include "search/pairs/count_pairs.hpp"
#include "search/pairs/find_pairs.hpp"

namespace pkd::pim {

class PairSearch {
 public:
  // A pair is (i, j): i is one of the queries, or of the searched tree if `flipped`.
  PairSearch(KdTree& searched, Points queries, bool flipped)
      : searched_(searched), queries_(std::move(queries)), flipped_(flipped) {}

  // These mirror the shared-memory functions of the same names.
  [[nodiscard]] Pairs find_pairs(PairOptions options) const;
  [[nodiscard]] Buffer<int64_t> count_pairs(std::span<const double> radii, Norm norm) const;
  [[nodiscard]] Buffer<double> weigh_pairs(std::span<const double> radii, double p, Weights first,
                                           Weights second) const;

 private:
  [[nodiscard]] Rows<double> rows() const {
    return {queries_.rows.data(), queries_.ids.size(), searched_.dims()};
  }
  // Calls f(i, j, distance) for each pair of the queries [begin, end).
  void for_each_pair(size_t begin, size_t end, double radius, double p, bool distances,
                     FunctionRef<void(Id, Id, double)> f) const;

  KdTree& searched_;
  Points queries_;
  bool flipped_;
};

}  // namespace pkd::pim
