#include "search/results/hit_rules.hpp"

#include <algorithm>

#include "base/interrupt.hpp"

namespace pkd {
namespace {

constexpr size_t kRowsPerInterruptCheck = 256;

}  // namespace

void settle_cosine_hits(HitsView hits, std::span<const Id> blank, bool sorted) {
  const auto [offsets, ids, distances] = hits;
  if (!distances) return;
  for (const Id row : blank)
    std::fill(distances + offsets[size_t(row)], distances + offsets[size_t(row) + 1], 1.0);
  double* const last = distances + offsets.back();
  if (!sorted || std::find(distances, last, 1.0) == last) return;
  for (size_t row = 0; row + 1 < offsets.size(); ++row) {
    if (row % kRowsPerInterruptCheck == 0) Interrupt::check();
    for (int64_t begin = offsets[row], end = begin; begin < offsets[row + 1]; begin = end) {
      while (end < offsets[row + 1] && distances[end] == distances[begin]) ++end;
      std::sort(ids + begin, ids + end);
    }
  }
}

void drop_own_hits(HitsView hits) {
  const auto [offsets, ids, distances] = hits;
  int64_t kept = 0;
  int64_t at = 0;
  for (size_t row = 0; row + 1 < offsets.size(); ++row) {
    if (row % kRowsPerInterruptCheck == 0) Interrupt::check();
    for (; at < offsets[row + 1]; ++at) {
      if (ids[at] == Id(row)) continue;
      if (distances) distances[kept] = distances[at];
      ids[kept++] = ids[at];
    }
    offsets[row + 1] = kept;
  }
}

}  // namespace pkd
