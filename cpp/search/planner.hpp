// Chooses how a batch of nearest-neighbour queries is answered.
#pragma once

#include "search/knn/knn.hpp"

namespace pkd {

struct Plan {
  Strategy strategy;
  size_t threads;
  bool shared;  // the threads divide each query, instead of the batch
  bool packets = false;
};

// probe(i, point) copies query i.
Plan choose_plan(const Tree& tree, const KnnOptions& options, size_t queries, Workers workers,
                 FunctionRef<void(size_t, double*)> probe);

}  // namespace pkd
