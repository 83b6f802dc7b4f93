// The stored boxes nearest to points. The distance is Euclidean, and 0 inside a box.
#pragma once

#include "rtree/rtree.hpp"
#include "search/knn/knn.hpp"
#include "search/range/radius.hpp"

namespace pkd {

// As for the kd-tree, but with no p, eps, mask or limit on the hits.
void knn(const RTree& tree, Rows<double> queries, const KnnOptions& options, double* distances,
         Id* ids, Workers workers);
Hits query_radius(const RTree& tree, Rows<double> queries, const RadiusOptions& options,
                  Workers workers);

}  // namespace pkd
