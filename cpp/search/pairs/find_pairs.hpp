// Pairs of points, one from each of two trees, that lie within a distance.
#pragma once

#include "kdtree/tree.hpp"
#include "search/results/group_hits.hpp"

namespace pkd {

struct PairOptions {
  double radius;
  double p;
  bool ordered = false;  // only pairs (i, j) with i < j, of a tree with itself
  HitsFormat format{};
  bool records = false;  // label each hit with its i
  double sphere = 0;     // as in SearchOptions
};

// Row r holds the partners of point `firsts[r]`. Both are ascending.
struct Pairs {
  Buffer<Id> firsts;
  Hits partners;
  Id first_issued = 0;  // by the first tree, when it was searched
};

Pairs find_pairs(const Tree& first, const Tree& second, PairOptions options, Workers workers);

// Pairs from hits in any order, whose `query` is the first id.
Pairs group_pairs(std::vector<Hit> hits, PairOptions options);

// The i and the j of each pair, for ids that fit in 32 bits.
std::pair<Buffer<int32_t>, Buffer<int32_t>> to_columns(const Pairs& pairs, Workers workers);

}  // namespace pkd
