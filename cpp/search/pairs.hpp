// Pairs of points, one from each of two trees, that lie within a distance.
#pragma once

#include "base/hits.hpp"
#include "kdtree/tree.hpp"

namespace pkd {

struct PairOptions {
  double radius;
  double p;
  bool ordered = false;  // only pairs (i, j) with i < j
  HitsFormat format{};
  bool records = false;  // label each hit with its i
};

// Row r holds the partners of point `firsts[r]`. Both are ascending.
struct Pairs {
  Buffer<Id> firsts;
  Hits partners;
};

Pairs find_pairs(const Tree& first, const Tree& second, PairOptions options, Workers workers);

// The i and the j of each pair, for ids that fit in 32 bits.
std::pair<Buffer<int32_t>, Buffer<int32_t>> to_columns(const Pairs& pairs, Workers workers);

// A weight for each id issued, or none for weights of 1.
using Weights = std::optional<std::span<const double>>;

// Bin b counts the pairs with radii[b - 1] < distance <= radii[b]. The radii must ascend.
Buffer<int64_t> count_pairs(const Tree& first, const Tree& second, std::span<const double> radii,
                            double p, Workers workers);
// The same, where a pair counts as the product of its weights.
Buffer<double> weigh_pairs(const Tree& first, const Tree& second, std::span<const double> radii,
                           double p, Weights first_weights, Weights second_weights,
                           Workers workers);

// The weight below each node, in preorder.
Buffer<double> node_weights(const Tree& tree, std::span<const double> weights);

}  // namespace pkd
