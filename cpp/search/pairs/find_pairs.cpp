#include "search/pairs/find_pairs.hpp"

#include "search/pairs/all_pairs.hpp"
#include "search/pairs/dual_walk.hpp"
#include "search/pairs/sparse_pairs.hpp"
#include "search/planner.hpp"
#include "search/range/radius.hpp"

namespace pkd {
namespace {

// Searches the first tree around each point of the second, and groups the pairs by their first id.
Pairs find_turned_pairs(const Join& turned, RadiusOptions balls, const PairOptions& options,
                        Workers workers) {
  balls.order = HitOrder::kAny;
  const Hits found = radius_join(turned, balls, workers);
  const Buffer<Id> seconds = turned.queries.ids(workers);
  std::vector<Hit> hits;
  for (size_t row = 0; row < seconds.size(); ++row) {
    for (auto at = size_t(found.offsets[row]); at < size_t(found.offsets[row + 1]); ++at)
      hits.push_back({size_t(found.ids[at]), seconds[row],
                      options.format.distances ? found.distances[at] : 0});
  }
  Pairs pairs = group_pairs(std::move(hits), options);
  pairs.first_issued = turned.searched.issued();
  return pairs;
}

}  // namespace

Pairs group_pairs(std::vector<Hit> hits, PairOptions options) {
  std::vector<Id> firsts;
  for (const Hit& hit : hits) {
    if (firsts.empty() || firsts.back() != Id(hit.query)) firsts.push_back(Id(hit.query));
  }
  const IdSet distinct(firsts);
  for (Hit& hit : hits) hit.query = distinct.rank(Id(hit.query));
  Buffer<Id> labels = distinct.sorted();
  if (options.records) options.format.labels = labels.data();
  Hits partners = group_hits(hits, labels.size(), options.format);
  return {std::move(labels), std::move(partners)};
}

Pairs find_pairs(const Tree& first, const Tree& second, PairOptions options, Workers workers) {
  require_comparable(first, second);
  const std::span<const double> period = first.settings().period;
  RadiusOptions balls{{.norm = options.p, .sphere = options.sphere},
                      {&options.radius, 1},
                      HitOrder::kById,
                      SIZE_MAX,
                      options.format};
  // Turned pairs are sorted again on one thread, which pays only if most of the first tree has
  // none.
  if (const Join turned{second, first, period};
      !options.ordered && plan_pairs(first, second).second_leads &&
      has_fewer_hits(first.size() / 2, turned, balls, workers))
    return find_turned_pairs(turned, balls, options, workers);
  if (options.sphere == 0 &&
      measures_all_pairs(first, second, second.guard(options.p, first.magnitudes()),
                         options.ordered)) {
    if (std::optional<Pairs> few = all_pairs(first, second, options)) return std::move(*few);
  }
  Buffer<Id> firsts = first.ids(workers);
  if (options.records) balls.format.labels = firsts.data();
  std::optional<Hits> partners =
      options.ordered ? sparse_pairs(first, firsts.span(), balls, workers) : std::nullopt;
  if (!partners) partners = radius_join({first, second, period, options.ordered}, balls, workers);
  return {std::move(firsts), std::move(*partners), first.issued()};
}

std::pair<Buffer<int32_t>, Buffer<int32_t>> to_columns(const Pairs& pairs, Workers workers) {
  std::pair columns{Buffer<int32_t>(pairs.partners.ids.size()),
                    Buffer<int32_t>(pairs.partners.ids.size())};
  const Hits& hits = pairs.partners;
  parallel_blocks(pairs.firsts.size(), kSweepGrain, workers.threads(hits.ids.size(), kStreamGrain),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t row = begin; row < end; ++row) {
                      for (auto at = size_t(hits.offsets[row]),
                                stop = size_t(hits.offsets[row + 1]);
                           at < stop; ++at) {
                        columns.first[at] = int32_t(pairs.firsts[row]);
                        columns.second[at] = int32_t(hits.ids[at]);
                      }
                    }
                  });
  return columns;
}

}  // namespace pkd
