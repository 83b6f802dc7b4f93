// One thread's search for the points within a radius of each query of a chunk.
#pragma once

#include "base/work.hpp"
#include "search/packet.hpp"
#include "search/query_order.hpp"
#include "search/range/within.hpp"
#include "search/traversal.hpp"

namespace pkd {

template <class Metric>
class Balls {
 public:
  static constexpr bool kShrinking = false;

  Balls(const Storage& storage, const Metric& metric, const SearchOptions& options, bool packets)
      : storage_(storage),
        metric_(metric),
        packets_(packets),
        euclidean_space_(options.p == 2 && metric.dims() == 3),
        masked_(options.mask),
        streams_(!masked_ && (options.p == 1 || options.p == 2 || options.p == kInfinity)),
        traversal_(storage_, metric, options),
        walk_(storage_) {}

  struct Ball {
    const double* query;
    Id tag;
    double bound;
    size_t lane = 0;
  };

  // Gives a ball's points to the collector. A packet's leaves have been found already.
  template <class Collector>
  PKD_INLINE void search(const Ball& ball, Collector& collector) {
    if (!packets_) return search_alone(ball.query, collector);
    if constexpr (requires { collector.count; }) collector.count += swallowed_[ball.lane];
    if constexpr (kMayWrap) {
      if (ordinary_ >> ball.lane & 1) return scan(Euclidean<3>(3), ball, collector);
    }
    scan(metric_, ball, collector);
  }

  template <class Collector>
  [[gnu::noinline]] void search_alone(const double* query, Collector& collector) {
    traversal_.search(query, collector);
  }

  Traversal<Metric>& traversal() { return traversal_; }

  // Calls f(ball) for each query; bound(query, tag) is its reduced radius. With `counting`, a
  // subtree that lies inside a ball is only counted.
  template <class Bound, class F>
  PKD_INLINE void for_each(Chunk chunk, bool counting, const Bound& bound, const F& f) {
    counting_ = counting && !masked_;
    if (!packets_) {
      for (size_t i = 0; i < chunk.size; ++i)
        f(Ball{chunk[i], chunk.id(i), bound(chunk[i], chunk.id(i))});
      return;
    }
    for_each_packet(chunk, [&](Packet& packet) {
      for (size_t lane = 0; lane < Lanes::kCount; ++lane)
        bounds_.values[lane] =
            lane < packet.size ? bound(packet.queries[lane], packet.tags[lane]) : -1;
      find_leaves(packet);
      for (size_t lane = 0; lane < packet.size; ++lane) {
        if (leaves_.size() > kLeavesPerCheck) Interrupt::check();
        f(Ball{packet.queries[lane], packet.tags[lane], bounds_.values[lane], lane});
      }
    });
  }

  // For the walk:
  [[nodiscard]] PKD_INLINE unsigned reached(const Node& node) const {
    const auto by = [&](const auto& metric) PKD_LAMBDA {
      return both_halves([&](size_t half) PKD_LAMBDA {
        const auto x = [&](size_t d) PKD_LAMBDA { return packet_->axes[d].half(half); };
        return simd::at_most(min_distances(metric, x, box_of(node, metric.dims())),
                             bounds_.half(half));
      });
    };
    return kMayWrap && ordinary_ == packet_->used() ? by(Euclidean<3>(3)) : by(metric_);
  }
  PKD_INLINE unsigned settle(const Node& node, unsigned lanes) {
    if (!counting_) return lanes;
    const Box box = box_of(node, metric_.dims());
    if (!lanes ||
        !(metric_.fold_below([&](size_t d) { return (box.hi[d] - box.lo[d]) / 2; }) <= widest_))
      return lanes;
    const unsigned whole =
        lanes & both_halves([&](size_t half) PKD_LAMBDA {
          const auto x = [&](size_t d) PKD_LAMBDA { return packet_->axes[d].half(half); };
          return simd::at_most(max_distances(metric_, x, box), bounds_.half(half));
        });
    for_each_bit(whole, [&](size_t lane) { swallowed_[lane] += node.size; });
    return lanes & ~whole;
  }
  PKD_INLINE void leaf(const Node& node, unsigned lanes) {
    leaves_.push_back(&node);
    lanes_.push_back(int32_t(lanes));
  }

 private:
  static constexpr size_t kLeavesPerCheck = 256;  // fewer cost little more than the clock
  static constexpr bool kMayWrap = std::is_same_v<Metric, Minkowski>;

  // The periodic balls in 3-D for which any wrapped difference is beyond the radius.
  [[nodiscard]] unsigned clear_of_faces(const Packet& packet) const {
    unsigned clear = euclidean_space_ ? packet.used() : 0;
    if constexpr (kMayWrap) {
      for (size_t d = 0; clear && d < 3; ++d) {
        const double length = metric_.period(d);
        if (length == kInfinity) continue;
        clear &= ~both_halves([&](size_t half) {
          const simd::Doubles above = length - packet.axes[d].half(half);
          const simd::Doubles gap = simd::min(length - above, above);
          return simd::at_most(gap * gap, bounds_.half(half));
        });
      }
    }
    return clear;
  }

  template <class Measure, class Collector>
  PKD_INLINE void scan(const Measure& metric, const Ball& ball, Collector& collector) const {
    for (size_t base = 0, count = leaves_.size(); base < count; base += 64) {
      uint64_t mine = 0;
      for (size_t i = base; i < std::min(base + 64, count); i += Lanes::kCount)
        mine |= uint64_t{simd::bits(simd::load_as<simd::Keys>(&lanes_[i]) << (31 - ball.lane) < 0)}
                << (i - base);
      for_each_bit(mine, [&](size_t i) PKD_LAMBDA {
        const Node& leaf = *leaves_[base + i];
        if (!streams_ || leaf.is_heavy()) return scan_slowly(leaf, ball, collector);
        collector.append(leaf.size, [&](const auto& f) PKD_LAMBDA {
          stream_leaf(storage_, leaf, metric, ball.query, ball.bound, f);
        });
      });
    }
  }

  template <class Collector>
  [[gnu::noinline]] void scan_slowly(const Node& leaf, const Ball& ball,
                                     Collector& collector) const {
    traversal_.scan(leaf, ball.query, collector);
  }

  [[gnu::noinline]] void find_leaves(const Packet& packet) {
    packet_ = &packet;
    packed_.count += packet.size;
    ordinary_ = clear_of_faces(packet);
    widest_ = simd::highest(simd::max(bounds_.half(0), bounds_.half(1)));
    leaves_.clear();
    lanes_.clear();
    std::ranges::fill(swallowed_, 0);
    walk_.clear();
    walk_.push(storage_.root(), packet.used());
    walk_.run(packet, metric_.dims(), *this);
    lanes_.resize(round_up(lanes_.size(), Lanes::kCount));
  }

  const Storage& storage_;
  Metric metric_;
  bool packets_;
  bool euclidean_space_;
  bool masked_;
  bool streams_;  // whether a leaf can be measured and taken in one pass
  bool counting_ = false;
  Traversal<Metric> traversal_;
  Tally packed_{work_done.packed};
  PacketWalk walk_;
  const Packet* packet_ = nullptr;
  Lanes bounds_;
  double widest_ = 0;
  unsigned ordinary_ = 0;
  std::vector<const Node*> leaves_;
  std::vector<int32_t> lanes_;  // that reach each of them
  size_t swallowed_[Lanes::kCount];
};

}  // namespace pkd
