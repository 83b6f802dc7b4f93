// k-nearest-neighbour queries.
#pragma once

#include "kdtree/tree.hpp"
#include "search/options.hpp"

namespace pkd {

struct KnnOptions : SearchOptions {
  size_t k = 1;
  // If not empty, only these neighbours are reported (counting from 1), and k is the greatest.
  std::span<const int64_t> ranks{};
  double upper_bound = kInfinity;  // exclusive

  [[nodiscard]] size_t columns() const { return ranks.empty() ? k : ranks.size(); }
  // Which neighbour a column holds, counting from 0.
  [[nodiscard]] size_t rank_of(size_t column) const {
    return ranks.empty() ? column : size_t(ranks[column] - 1);
  }
};

// One row a query, padded with (inf, issued).
struct KnnResult {
  KnnResult(size_t rows, size_t columns);

  Buffer<double> distances;
  Buffer<Id> ids;
};

// Writes options.columns() results for each query.
void knn(const Tree& tree, const AnyRows& queries, const KnnOptions& options, double* distances,
         Id* ids, Workers workers);

// Each live point's nearest others, in order of id.
KnnResult knn_self(const Tree& tree, const KnnOptions& options, Workers workers);
// The same for some of its points, which are given, and whose ids count up from `first`.
KnnResult knn_of_own(const Tree& tree, AnyRows points, Id first, const KnnOptions& options,
                     Workers workers);

}  // namespace pkd
