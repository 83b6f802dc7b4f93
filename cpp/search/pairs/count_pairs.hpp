// Pair counting in many bins at once, after Gray and Moore: a pair of subtrees whose distances all
// fall in one bin is counted whole.
#pragma once

#include "geometry/norm.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

// A weight for each id issued, or none for weights of 1.
using Weights = std::optional<std::span<const double>>;

// Bin b counts the pairs with radii[b - 1] < distance <= radii[b]. The radii must ascend.
Buffer<int64_t> count_pairs(const Tree& first, const Tree& second, std::span<const double> radii,
                            Norm norm, Workers workers);
// The same, where a pair counts as the product of its weights.
Buffer<double> weigh_pairs(const Tree& first, const Tree& second, std::span<const double> radii,
                           double p, Weights first_weights, Weights second_weights,
                           Workers workers);

// The weight below each node, in preorder.
Buffer<double> node_weights(const Tree& tree, std::span<const double> weights);

// Throws unless there is a weight for each id issued.
void require_weights(std::span<const double> weights, Id issued);

}  // namespace pkd
