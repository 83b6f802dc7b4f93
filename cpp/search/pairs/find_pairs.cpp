#include "search/pairs/find_pairs.hpp"

#include "search/pairs/count_pairs.hpp"
#include "search/pairs/dual_walk.hpp"
#include "search/range/radius.hpp"

namespace pkd {
namespace {

// Counting takes whole subtrees at once, so it refuses an impossible result long before a search
// could list it.
void require_room(const Tree& first, const Tree& second, const PairOptions& options,
                  Workers workers) {
  const auto pairs =
      double(count_pairs(first, second, {&options.radius, 1}, options.p, workers)[0]);
  require_memory((options.ordered ? (pairs - double(first.size())) / 2 : pairs) *
                 double(options.format.bytes_per_hit()));
}

}  // namespace

Pairs find_pairs(const Tree& first, const Tree& second, PairOptions options, Workers workers) {
  Buffer<Id> firsts = first.ids(workers);
  if (options.records) options.format.labels = firsts.data();
  require_comparable(first, second);
  const RadiusOptions balls{
      {options.p, 0, {}}, {&options.radius, 1}, HitOrder::kById, SIZE_MAX, options.format};
  Hits partners = radius_join(first, second, balls, options.ordered, workers,
                              [&] { require_room(first, second, options, workers); });
  return {std::move(firsts), std::move(partners), first.issued()};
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
