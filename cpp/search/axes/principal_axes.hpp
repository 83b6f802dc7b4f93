// The centroid and principal axes of each query's neighbourhood, in two or three dimensions.
#pragma once

#include "search/queries.hpp"

namespace pkd {

// The k nearest points within a closed radius, or all the points within it.
struct Neighborhood {
  std::optional<size_t> k;
  double radius = kInfinity;
  bool reports_reach = false;
};

// One row a query. An empty neighbourhood has a count of 0, and NaN for the rest.
struct PrincipalAxes {
  PrincipalAxes(size_t rows, size_t dims);

  Buffer<int64_t> counts;
  Buffer<double> centroids;
  Buffer<double> variances;
  Buffer<double> axes;  // see geometry/jacobi.hpp
  // Only if asked for: how far away another point would still be in the neighbourhood.
  Buffer<double> reaches;
};

// The rows of a tree's own points are in order of id.
PrincipalAxes principal_axes(const Tree& tree, const Queries& queries, Neighborhood neighborhood,
                             Workers workers);

}  // namespace pkd
