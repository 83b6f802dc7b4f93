#include "cluster/hierarchy/medoids.hpp"

#include "geometry/coordinate_checks.hpp"
#include "geometry/metric.hpp"

namespace pkd {

Buffer<Id> medoids(Rows<double> rows, std::span<const Id> offsets, std::span<const double> weights,
                   Norm norm, std::span<const double> period, Chords chords, Workers workers) {
  constexpr size_t kCandidatesPerTask = 16;
  constexpr size_t kRowsPerThread = 1024;
  constexpr size_t kCoordinatesPerThread = 100'000;
  norm = norm.guarded(rows.dims, magnitudes_of(rows, workers));
  const Minkowski metric(rows.dims, norm, period);
  const auto terms = [&](simd::Doubles reduced) {
    if (norm.p == 2 && !norm.rescales) {
      if (chords.kind() == Chords::Kind::kCosine) return reduced;  // twice the distance
      if (chords.kind() == Chords::Kind::kPlain) return simd::sqrt(reduced);
    }
    for (size_t lane = 0; lane < simd::kLanes; ++lane)
      reduced[lane] = chords.distance(metric.root(reduced[lane]));
    return reduced;
  };
  // Each lane holds a candidate, so that a sum has the same order for any width of vector.
  const Buffer<double> sums(rows.size);
  const auto add_up = [&](size_t first, size_t last, size_t begin, size_t end) {
    const Buffer<double> columns(rows.dims * simd::kLanes);
    for (size_t i = 0; i < columns.size(); ++i)
      columns[i] = rows[std::min(first + i % simd::kLanes, last - 1)][i / simd::kLanes];
    const simd::Doubles sum = with_folds(metric, [&](const auto& folds) {
      simd::Doubles total{};
      for (size_t member = begin; member < end; ++member) {
        total += weights[member] *
                 terms(measure(
                     folds, [&](size_t d) { return simd::load(&columns[d * simd::kLanes]); },
                     [&](size_t d) { return rows[member][d]; }));
      }
      return total;
    });
    for (size_t i = first; i < last; ++i) sums[i] = sum[i - first];
  };
  Buffer<Id> found(offsets.size() - 1);
  parallel_for(found.size(), workers.threads(rows.size, kRowsPerThread),
               [&](size_t cluster, size_t /*thread*/) {
                 const auto begin = size_t(offsets[cluster]);
                 const auto end = size_t(offsets[cluster + 1]);
                 const size_t size = end - begin;
                 parallel_blocks(
                     size, kCandidatesPerTask,
                     workers.threads(size * size, kCoordinatesPerThread / rows.dims + 1),
                     [&](size_t from, size_t to, size_t /*thread*/) {
                       for (; from < to; from += simd::kLanes)
                         add_up(begin + from, begin + std::min(from + simd::kLanes, to), begin,
                                end);
                     });
                 found[cluster] = std::min_element(&sums[begin], &sums[begin] + size) - sums.data();
               });
  return found;
}

}  // namespace pkd
