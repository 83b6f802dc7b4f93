// Ways of choosing points that lie well apart. Each choice depends on those before it, so only the
// preparation runs in parallel.
#pragma once

#include "search/knn/knn.hpp"

namespace pkd {

// Goes through the points by id, and keeps each that has no kept point within the radius.
Buffer<Id> thin(const Tree& tree, double radius, const SearchOptions& options, Workers workers);

// Farthest-point sampling (Gonzalez): after `start`, or the lowest id, each point is the one
// farthest from those chosen. Ties go to the lowest id. The count is at least 1.
KnnResult farthest_points(const Tree& tree, size_t count, std::optional<Id> start,
                          const SearchOptions& options, Workers workers);

}  // namespace pkd
