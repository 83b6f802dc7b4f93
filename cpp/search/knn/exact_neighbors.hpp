// Turns the float32 filter's candidates into results: measures them in float64, orders them by
// distance and then id, and writes each lane's row.
#pragma once

#include "search/knn/float_filter.hpp"
#include "search/knn/result_writer.hpp"

namespace pkd {

template <size_t D>
class ExactNeighbors {
 public:
  ExactNeighbors(const FloatFilter<D>& filter, const ResultWriter& writer, double upper_bound)
      : filter_(filter), writer_(writer), upper_bound_(upper_bound) {}

  // Writes the results of these lanes. Returns those that had more near ties than the filter keeps
  // keys, and so took the slow way.
  template <class Metric>
  unsigned write(const Metric& metric, const Packet& packet, unsigned lanes) {
    const LeastKeys& keys = filter_.keys;
    unsigned tied = lanes & simd::bits(keys[keys.size() - 1] <= filter_.greatest_keys());
    if (!sort_ranks(measure_ranks(metric, packet, lanes & ~tied))) tied = lanes;
    for_each_bit(lanes & ~tied, [&, ranks = ranks_.data()](size_t lane) PKD_LAMBDA {
      writer_.write(
          packet.tags[lane], writer_.k,
          [&](size_t rank) PKD_LAMBDA { return ranks[rank].distances.values[lane]; },
          [&](size_t rank) PKD_LAMBDA { return ranks[rank].ids[lane]; });
    });
    for_each_bit(tied, [&](size_t lane) { write_tied_lane(metric, packet, lane); });
    return tied;
  }

 private:
  // One neighbour of each lane.
  struct Rank {
    PKD_INLINE void set(size_t half, simd::Doubles new_distances, simd::Longs new_ids) {
      distances.set_half(half, new_distances);
      simd::store(ids + half * simd::kLanes, new_ids);
    }

    Lanes distances;
    Id ids[Lanes::kCount];
  };

  // Measures the k least keys, and any more that may tie with them in one of these lanes. Returns
  // the number of ranks.
  template <class Metric>
  PKD_INLINE size_t measure_ranks(const Metric& metric, const Packet& packet, unsigned lanes) {
    const LeastKeys& keys = filter_.keys;
    const simd::Keys greatest = filter_.greatest_keys();
    const auto number_bits = int32_t(filter_.capacity() - 1);
    const double* exact[Packet::kMostDims];
    for (size_t d = 0; d < filter_.dims(); ++d) exact[d] = filter_.candidates.exact(d);
    const auto* const ids = reinterpret_cast<const double*>(filter_.candidates.ids());
    ranks_.ensure(keys.size());
    size_t rank = 0;
    for (; rank < keys.size(); ++rank) {
      const simd::Keys within = keys[rank] <= greatest;
      if (rank >= writer_.k && !(simd::bits(within) & lanes)) break;
      // A lane that has no such neighbour measures candidate 0, and adds infinity.
      alignas(64) uint32_t numbers[Lanes::kCount];
      alignas(64) float absent[Lanes::kCount];
      simd::store(numbers, keys[rank] & number_bits & within);
      simd::store(absent, within ? simd::Floats{} : simd::splat(kFloatInfinity));
      simd::keep_in_memory(numbers);
      unrolled<2>([&](auto half) PKD_LAMBDA {
        const auto pick = [&](const double* column) PKD_LAMBDA {
          return simd::gather(
              [&](size_t lane) PKD_LAMBDA { return column[numbers[half * simd::kLanes + lane]]; });
        };
        const simd::Doubles found =
            simd::load(absent + half * simd::kLanes) +
            simd::sqrt(metric.fold([&](size_t d) PKD_LAMBDA {
              return metric.wrap(pick(exact[d]) - packet.axes[d].half(half), d);
            }));
        const simd::Longs counts = found < upper_bound_;
        ranks_[rank].set(half, counts ? found : simd::splat(kInfinity),
                         counts ? simd::Longs(pick(ids)) : simd::Longs{} + writer_.missing());
      });
    }
    return rank;
  }

  // An insertion sort in all lanes at once, since only near ties are out of place. It gives up, and
  // returns false, when a general sort of each lane would be faster.
  [[nodiscard]] bool sort_ranks(size_t count) const {
    constexpr size_t kMovesPerRank = 64;
    Rank* const ranks = ranks_.data();
    for (size_t i = 1, moves = 0; i < count; ++i) {
      for (size_t at = i; at > 0 && order(ranks[at - 1], ranks[at]); --at) ++moves;
      if (moves > kMovesPerRank * count) return false;
    }
    return true;
  }

  // Returns whether any lane changed.
  PKD_INLINE static bool order(Rank& first, Rank& second) {
    return both_halves([&](size_t half) PKD_LAMBDA {
      const simd::Doubles a = first.distances.half(half);
      const simd::Doubles b = second.distances.half(half);
      const simd::Longs i = simd::load(first.ids + half * simd::kLanes);
      const simd::Longs j = simd::load(second.ids + half * simd::kLanes);
      const simd::Longs swap = (b < a) | ((b == a) & (j < i));
      first.set(half, simd::min(a, b), swap ? j : i);
      second.set(half, simd::max(a, b), swap ? i : j);
      return simd::bits(swap);
    });
  }

  // The keys have lost some of this lane's ties, but all of them are among the candidates.
  template <class Metric>
  void write_tied_lane(const Metric& metric, const Packet& packet, size_t lane) {
    const Candidates<D>& candidates = filter_.candidates;
    const double* query = packet.queries[lane];
    found_.size = 0;
    found_.make_room(candidates.size);
    for (size_t base = 0; base < candidates.size; base += 64) {
      // Ties mostly share a leaf, so they are measured a vector at a time.
      for (uint64_t near = filter_.within_threshold(lane, base); near;) {
        const size_t first = size_t(std::countr_zero(near)) & -simd::kLanes;
        const auto some = unsigned(near >> first & simd::low_bits(simd::kLanes));
        const size_t at = base + first;
        const simd::Doubles reduced = metric.fold([&](size_t d) PKD_LAMBDA {
          return metric.wrap(simd::load(candidates.exact(d) + at) - query[d], d);
        });
        compress(&found_.ids[found_.size], simd::load(candidates.ids() + at), some);
        compress(&found_.distances[found_.size], simd::sqrt(reduced), some);
        found_.size += simd::count(some);
        near ^= uint64_t{some} << first;
      }
    }
    found_.sort_by_distance(writer_.k);
    while (found_.size > 0 && !(found_.distances[found_.size - 1] < upper_bound_)) --found_.size;
    writer_.write(packet.tags[lane], {found_.distances.data(), found_.ids.data(), found_.size});
  }

  const FloatFilter<D>& filter_;
  const ResultWriter& writer_;
  double upper_bound_;
  Buffer<Rank> ranks_;
  HitList found_;
};

}  // namespace pkd
