// A search by radius for a packet of queries. The packet walks the tree once to find its leaves,
// and then each query measures the points of those that it reaches.
#pragma once

#include "search/driver.hpp"
#include "search/packet_walk.hpp"
#include "search/range/within.hpp"

namespace pkd {

// The job's collector is Within or CountWithin, and job.needs_ids() says whether a subtree that
// lies inside a ball must be read, or may be counted whole.
template <class Job>
class BallPackets final : public PacketSearch {
 public:
  using Metric = typename Job::Metric;
  using Collector = typename Job::Collector;
  static constexpr bool kShrinking = false;

  BallPackets(const PlannedSearch& search, const Job& job, size_t thread)
      : storage_(search.storage()),
        job_(job),
        metric_(job.metric),
        mask_(search.mask),
        thread_(thread),
        counts_subtrees_(!job.needs_ids() && !mask_),
        streams_(!mask_ && !search.options.norm.is_costly()),
        collector_(job.collector()),
        walk_(storage_) {}

  unsigned answer(const Packet& packet) override {
    for (size_t lane = 0; lane < Lanes::kCount; ++lane) {
      if (lane < packet.size) job_.prefetch(packet.tags[lane]);
      bounds_.values[lane] =
          lane < packet.size ? job_.bound(packet.queries[lane], packet.tags[lane]) : -1;
    }
    find_leaves(packet);
    for (size_t lane = 0; lane < packet.size; ++lane) {
      if (leaves_.size() > kLeavesPerCheck) Interrupt::check();
      job_.start(collector_, bounds_.values[lane], packet.tags[lane]);
      if constexpr (kCounts) collector_.count += counted_whole_[lane];
      measure_leaves(packet.queries[lane], lane);
      job_.finish(collector_, packet.queries[lane], packet.tags[lane], thread_);
    }
    return 0;
  }

  // These three steer the walk.
  [[nodiscard]] PKD_INLINE unsigned reached(const Node& node) const {
    return both_halves([&](size_t half) PKD_LAMBDA {
      const auto x = [&](size_t d) PKD_LAMBDA { return packet_->axes[d].half(half); };
      return simd::at_most(min_distances(metric_, x, box_of(node, metric_.dims())),
                           bounds_.half(half));
    });
  }

  PKD_INLINE unsigned take_whole(const Node& node, unsigned lanes) {
    if (!kCounts || !counts_subtrees_ || !lanes) return lanes;
    const Box box = box_of(node, metric_.dims());
    const double half_diagonal = with_folds(metric_, [=](const auto& m) PKD_LAMBDA {
      return m.fold_below([&](size_t d) { return (box.hi[d] - box.lo[d]) / 2; },
                          [&](size_t d) { return box.hi[d]; });
    });
    if (!(half_diagonal <= widest_)) return lanes;
    const unsigned inside =
        lanes & both_halves([&](size_t half) PKD_LAMBDA {
          const auto x = [&](size_t d) PKD_LAMBDA { return packet_->axes[d].half(half); };
          return simd::at_most(max_distances(metric_, x, box), bounds_.half(half));
        });
    for_each_bit(inside, [&](size_t lane) { counted_whole_[lane] += node.size; });
    return lanes & ~inside;
  }

  PKD_INLINE void leaf(const Node& node, unsigned lanes) {
    leaves_.push_back(&node);
    leaf_lanes_.push_back(int32_t(lanes));
  }

 private:
  static constexpr bool kCounts = std::is_same_v<Collector, CountWithin>;
  static constexpr size_t kLeavesPerCheck = 256;  // fewer cost little more than the clock

  [[gnu::noinline]] void find_leaves(const Packet& packet) {
    packet_ = &packet;
    widest_ = simd::highest(simd::max(bounds_.half(0), bounds_.half(1)));
    leaves_.clear();
    leaf_lanes_.clear();
    std::ranges::fill(counted_whole_, 0);
    walk_.push(storage_.root(), packet.used());
    walk_.run(packet, metric_.dims(), *this);
    leaf_lanes_.resize(round_up(leaf_lanes_.size(), Lanes::kCount));  // to read whole vectors
  }

  // Bit i says whether a lane reaches leaves_[first + i].
  [[nodiscard]] PKD_INLINE uint64_t leaves_of(size_t lane, size_t first) const {
    const int32_t lane_bit = 1 << lane;
    uint64_t reached = 0;
    for (size_t i = first; i < std::min(first + 64, leaves_.size()); i += Lanes::kCount) {
      const auto lanes = simd::load_as<simd::Keys>(&leaf_lanes_[i]);
      reached |= uint64_t{simd::bits((lanes & lane_bit) == lane_bit)} << (i - first);
    }
    return reached;
  }

  PKD_INLINE void measure_leaves(const double* query, size_t lane) {
    const double bound = bounds_.values[lane];
    for (size_t first = 0; first < leaves_.size(); first += 64) {
      for_each_bit(leaves_of(lane, first), [&](size_t i) PKD_LAMBDA {
        const Node& leaf = *leaves_[first + i];
        measured_.count += leaf.measured_size();
        if (!streams_ || leaf.is_heavy()) return measure_in_blocks(leaf, query);
        collector_.append(leaf.size, [&](const auto& f) PKD_LAMBDA {
          stream_leaf(storage_, leaf, metric_, query, bound, f);
        });
      });
    }
  }

  [[gnu::noinline]] void measure_in_blocks(const Node& leaf, const double* query) {
    collect_leaf(storage_, leaf, metric_, query, collector_, mask_);
  }

  const Storage& storage_;
  const Job& job_;
  Metric metric_;
  Mask mask_;
  size_t thread_;
  bool counts_subtrees_;
  bool streams_;  // whether an ordinary leaf can be measured and taken in one pass
  Collector collector_;
  PacketWalk walk_;
  Tally measured_{work_done.in_balls};

  // These describe the packet in hand.
  const Packet* packet_ = nullptr;
  Lanes bounds_;
  double widest_ = 0;  // the greatest of the bounds
  std::vector<const Node*> leaves_;
  std::vector<int32_t> leaf_lanes_;      // the lanes that reach each of those leaves
  size_t counted_whole_[Lanes::kCount];  // points in subtrees that lie inside a lane's ball
};

}  // namespace pkd
