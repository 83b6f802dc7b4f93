#include "search/pairs/count_pairs.hpp"

#include "search/pairs/bins.hpp"
#include "search/pairs/dual_walk.hpp"
#include "search/pairs/node_weights.hpp"
#include "search/planner.hpp"
#include "search/range/radius.hpp"

namespace pkd {
namespace {

struct UnitWeights {
  using Sum = int64_t;
  static Sum of(Id /*id*/) { return 1; }
  static Sum of(const Node& node) { return Sum(node.size); }
  bool operator==(const UnitWeights& /*other*/) const = default;
};

class GivenWeights {
 public:
  using Sum = double;

  GivenWeights(const Tree& tree, Weights weights, Workers workers)
      : weights_(weights ? weights->data() : nullptr) {
    if (!weights) return;
    require_weights(*weights, tree.issued());
    totals_.emplace(tree.storage(), *weights, workers.threads(tree.size(), kSweepGrain));
  }

  [[nodiscard]] Sum of(Id id) const { return weights_ ? weights_[id] : 1; }
  [[nodiscard]] Sum of(const Node& node) const {
    return totals_ ? totals_->of(node) : double(node.size);
  }
  bool operator==(const GivenWeights& other) const { return weights_ == other.weights_; }

 private:
  const double* weights_;
  std::optional<NodeWeights> totals_;
};

// `Open` is a faster metric, which gives the same bits for a pair of leaves that does not wrap.
template <class Metric, class Open, class W>
class PairCounter {
 public:
  using Sum = typename W::Sum;
  using Part = Storage::Part;

  // `bins` has one more entry than `bounds`, for pairs beyond them all.
  PairCounter(const DualWalk& walk, const Metric& metric, const Open& open,
              std::span<const double> bounds, const W& first_weights, const W& second_weights,
              Sum* bins)
      : walk_(walk),
        metric_(metric),
        open_(open),
        bounds_(bounds),
        first_weights_(first_weights),
        second_weights_(second_weights),
        bins_(bins),
        point_(metric.dims()) {}

  bool keep(Part a, Part b) {
    const Box from = box_of(*a.node, open_.dims());
    const Box to = box_of(*b.node, open_.dims());
    return wraps(from, to) ? keep(metric_, a, b) : keep(open_, a, b);
  }

  void leaf(Part a, std::span<const Part> others) {
    for (const Part b : others) {
      if (const Sum times = Sum(walk_.times(a, b)); times != times_) {
        flush();
        times_ = times;
      }
      wraps(box_of(*a.node, open_.dims()), box_of(*b.node, open_.dims()))
          ? count_leaves(metric_, *a.node, *b.node)
          : count_leaves(open_, *a.node, *b.node);
    }
  }

  void flush() {
    if constexpr (kIsPlain)
      add_to_bins(bounds_, pending_, std::exchange(pending_count_, 0), times_, bins_);
  }

 private:
  static constexpr bool kIsPlain = std::is_same_v<W, UnitWeights>;
  static constexpr size_t kPending = 2048;  // distances; they stay in the first-level cache

  // Whether a point in one box may be nearer to some image of a point in the other.
  [[nodiscard]] PKD_INLINE bool wraps(Box a, Box b) const {
    bool found = false;
    if constexpr (!std::is_same_v<Metric, Open>) {
      for (size_t d = 0; d < open_.dims(); ++d) found |= 2 * far_gap(a, b, d) > metric_.period(d);
    }
    return found;
  }

  template <class M>
  PKD_INLINE bool keep(const M& metric, Part a, Part b) {
    const Box from = box_of(*a.node, metric.dims());
    const Box to = box_of(*b.node, metric.dims());
    const double least = min_distance(metric, from, to);
    if (least > bounds_.back()) return false;
    const double greatest = max_distance(metric, from, to);
    if (greatest > bounds_.back() || !walk_.times(a, b)) return true;
    const size_t bin = bin_of(bounds_, least);
    if (greatest > bounds_[bin]) return true;
    bins_[bin] += Sum(walk_.times(a, b)) * first_weights_.of(*a.node) * second_weights_.of(*b.node);
    return false;
  }

  // The inner loop is over the same leaf each time, so its end is predicted.
  template <class M>
  [[gnu::noinline]] void count_leaves(const M& metric, const Node& a, const Node& b) {
    const Storage& first = walk_.first();
    const Storage& second = walk_.second();
    const Id* const ids = first.leaf(a).ids;
    const double reach = bounds_.back();
    double* const point = point_.data();
    if (a.is_heavy()) {
      first.copy_point(a, 0, point);
      return count_point(metric, b, first_weights_.of(a));
    }
    if (++leaves_ % kLeavesPerCheck == 0) Interrupt::check();
    for (size_t base = 0; base < a.size; base += Block::kCapacity) {
      const uint64_t near = near_box(first, a, metric, box_of(b, metric.dims()), reach, base);
      if (!kIsPlain || b.is_heavy() || b.size > Block::kCapacity || !streams(metric)) {
        for_each_bit(near, [&](size_t i) {
          first.copy_point(a, base + i, point);
          count_point(metric, b, first_weights_.of(ids[base + i]));
        });
        continue;
      }
      double* out = pending_ + pending_count_;
      for_each_bit(near, [&](size_t i) PKD_LAMBDA {
        double fixed[M::kDims + 1];
        double* const query = M::kDims ? fixed : point;
        const Leaf leaf = first.unverified_leaf(a);
        first.with_precision([&]<class T>(T) PKD_LAMBDA {
          for (size_t d = 0; d < metric.dims(); ++d) query[d] = leaf.column<T>(d)[base + i];
        });
        stream_leaf(second, b, metric, query, reach,
                    [&](const Id* /*ids*/, simd::Doubles measured, unsigned within) PKD_LAMBDA {
                      compress(out, measured, within);
                      out += simd::count(within);
                    });
      });
      pending_count_ = size_t(out - pending_);
      if (pending_count_ >= kPending) flush();
    }
  }

  // Whether a leaf is measured fastest a vector at a time, without an estimate first.
  template <class M>
  static bool streams(const M& metric) {
    if constexpr (std::is_same_v<M, Minkowski>) return !metric.costly() && !metric.is_extended();
    return true;
  }

  // Counts the pairs of point_ and a leaf, one by one.
  template <class M>
  [[gnu::noinline]] void count_point(const M& metric, const Node& b, Sum weight) {
    const Storage& second = walk_.second();
    check_if_long(b);
    weight *= times_;
    if (b.is_heavy()) {
      const double apart = distance(metric, second.box(b).lo, point_.data());
      bins_[bin_of(bounds_, apart)] += weight * second_weights_.of(b);
      return;
    }
    const auto take = [&](const Block& block) {
      for_each_bit(block.near, [&](size_t i) {
        bins_[bin_of(bounds_, block.distances[i])] += weight * second_weights_.of(block.ids[i]);
      });
      return true;
    };
    scan_leaf(second, b, metric, point_.data(), bounds_.back(), take,
              {.distances = bounds_.size() > 1});
  }

  static constexpr size_t kLeavesPerCheck = 64;  // fewer cost little more than the clock

  const DualWalk& walk_;
  Metric metric_;
  Open open_;
  std::span<const double> bounds_;
  const W& first_weights_;
  const W& second_weights_;
  Sum* bins_;
  Buffer<double> point_;
  size_t leaves_ = 0;
  Sum times_ = 1;  // how many pairs each of the pending distances stands for
  size_t pending_count_ = 0;
  double pending_[kPending + Block::kCapacity * Block::kCapacity + simd::kLanes];
};

// Calls f with the metric for pairs of leaves that do not wrap.
template <class Metric, class F>
void with_open_metric(const Metric& metric, Norm norm, const F& f) {
  if constexpr (std::is_same_v<Metric, Minkowski>) {
    if (norm.is_euclidean() && !metric.is_extended()) {
      if (metric.dims() == 2) return f(Euclidean<2>(2));
      if (metric.dims() == 3) return f(Euclidean<3>(3));
    }
  }
  f(metric);
}

template <class W>
Buffer<typename W::Sum> sum_pairs(const Tree& first, const Tree& second,
                                  std::span<const double> radii, Norm norm, const W& first_weights,
                                  const W& second_weights, Workers workers) {
  using Sum = typename W::Sum;
  Buffer<Sum> totals(radii.size());
  std::ranges::fill(totals, 0);
  if (radii.empty()) return totals;
  with_dual_metric(first, second, norm, radii.back(), [&]<class Metric>(const Metric& metric) {
    std::vector<double> bounds;
    for (const double radius : radii) bounds.push_back(reduce_radius(metric, radius));
    const bool turned = plan_pairs(first, second).second_leads;
    const Storage& leader = (turned ? second : first).storage();
    const Storage& searched = (turned ? first : second).storage();
    const std::vector<Storage::Part> tasks = dual_tasks(leader);
    std::vector<std::vector<Sum>> bins(tasks.size());
    const bool is_symmetric = &first == &second && first_weights == second_weights;
    with_open_metric(metric, norm, [&]<class Open>(const Open& open) {
      parallel_for(tasks.size(), workers.threads(tasks.size(), 1),
                   [&](size_t task, size_t /*thread*/) {
                     bins[task].resize(radii.size() + 1);
                     DualWalk walk(leader, searched, is_symmetric);
                     const auto counter = std::make_unique<PairCounter<Metric, Open, W>>(
                         walk, metric, open, bounds, turned ? second_weights : first_weights,
                         turned ? first_weights : second_weights, bins[task].data());
                     walk.run(tasks[task], *counter);
                     counter->flush();
                   });
    });
    for (const std::vector<Sum>& part : bins) {
      for (size_t bin = 0; bin < totals.size(); ++bin) totals[bin] += part[bin];
    }
  });
  return totals;
}

}  // namespace

void require_weights(std::span<const double> weights, Id issued) {
  if (weights.size() == size_t(issued)) return;
  throw std::invalid_argument(
      "Number of weights differ from the number of data points: " + std::to_string(weights.size()) +
      " for n = " + std::to_string(issued));
}

Buffer<double> node_weights(const Tree& tree, std::span<const double> weights) {
  require_weights(weights, tree.issued());
  const Storage& storage = tree.storage();
  std::vector<double> backwards;
  sum_upward(
      storage, storage.root(), 0,
      [&](const Node& leaf) { return leaf_weight(storage, leaf, weights); },
      [&](const Node& /*node*/, double weight) { backwards.push_back(weight); });
  Buffer<double> sums(backwards.size());
  std::ranges::reverse_copy(backwards, sums.data());
  return sums;
}

Buffer<int64_t> count_pairs(const Tree& first, const Tree& second, std::span<const double> radii,
                            Norm norm, Workers workers) {
  const ProgressPhase phase("counting pairs");
  const PairPlan plan = plan_pairs(first, second);
  if (radii.size() == 1 && !plan.dual_walk) {
    require_comparable(first, second);
    const Join join{plan.second_leads ? second : first, plan.second_leads ? first : second,
                    first.settings().period};
    Buffer<int64_t> total(1);
    total[0] = count_join(join, {{norm}, radii}, workers);
    return total;
  }
  return sum_pairs(first, second, radii, norm, UnitWeights{}, UnitWeights{}, workers);
}

Buffer<double> weigh_pairs(const Tree& first, const Tree& second, std::span<const double> radii,
                           double p, Weights first_weights, Weights second_weights,
                           Workers workers) {
  const ProgressPhase phase("counting pairs");
  return sum_pairs(first, second, radii, p, GivenWeights(first, first_weights, workers),
                   GivenWeights(second, second_weights, workers), workers);
}

}  // namespace pkd
