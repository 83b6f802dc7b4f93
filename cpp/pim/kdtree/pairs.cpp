#include "pim/kdtree/pairs.hpp"

namespace pkd::pim {
namespace {

double weight_of(Id id, Weights weights) {
  if (!weights) return 1;
  if (size_t(id) >= weights->size()) require_weights(*weights, id + 1);  // a racing insert
  return (*weights)[size_t(id)];
}

}  // namespace

void PairSearch::for_each_pair(size_t begin, size_t end, double radius, double p, bool distances,
                               FunctionRef<void(Id, Id, double)> f) const {
  const RadiusOptions options{{p, 0, {}}, {&radius, 1}, HitOrder::kById, SIZE_MAX, {distances}};
  const Hits hits = searched_.query_radius({rows()[begin], end - begin, searched_.dims()}, options);
  for (size_t row = 0; row < end - begin; ++row) {
    const Id query = queries_.ids[begin + row];
    for (auto at = size_t(hits.offsets[row]); at < size_t(hits.offsets[row + 1]); ++at) {
      const double distance = distances ? hits.distances[at] : 0;
      flipped_ ? f(hits.ids[at], query, distance) : f(query, hits.ids[at], distance);
    }
  }
}

Pairs PairSearch::find_pairs(PairOptions options) const {
  FoundHits hits;
  for_each_pair(0, rows().size, options.radius, options.p, options.format.distances,
                [&](Id i, Id j, double distance) {
                  if (options.ordered && i >= j) return;
                  hits.push_back({size_t(i), j, distance});
                });
  return group_pairs(take_hits(hits), options);
}

Buffer<int64_t> PairSearch::count_pairs(std::span<const double> radii, Norm norm) const {
  Buffer<int64_t> bins(radii.size());
  int64_t before = 0;
  for (size_t bin = 0; bin < radii.size(); ++bin) {
    const Buffer<int64_t> counts = searched_.count_radius(rows(), {{norm}, radii.subspan(bin, 1)});
    const int64_t within = std::accumulate(counts.begin(), counts.end(), int64_t{0});
    bins[bin] = within - std::exchange(before, within);
  }
  return bins;
}

// Weights stay on the host, so the pairs are listed, a bounded number at a time.
Buffer<double> PairSearch::weigh_pairs(std::span<const double> radii, double p, Weights first,
                                       Weights second) const {
  constexpr int64_t kPairsAtOnce = 1 << 22;  // a few hundred megabytes on the host
  Buffer<double> bins(radii.size());
  std::ranges::fill(bins, 0);
  const double reach = radii.empty() ? -1 : radii.back();
  const Buffer<int64_t> totals = searched_.count_radius(rows(), {{p, 0, {}}, {&reach, 1}});
  std::partial_sum(totals.begin(), totals.end(), totals.begin());
  for (size_t begin = 0, end = 0; begin < totals.size(); begin = end) {
    while (end < totals.size() && totals[end] / kPairsAtOnce == totals[begin] / kPairsAtOnce) ++end;
    for_each_pair(begin, end, reach, p, true, [&](Id i, Id j, double distance) {
      bins[size_t(std::ranges::lower_bound(radii, distance) - radii.begin())] +=
          weight_of(i, first) * weight_of(j, second);
    });
  }
  return bins;
}

}  // namespace pkd::pim
