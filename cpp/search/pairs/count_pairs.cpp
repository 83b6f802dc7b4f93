#include "search/pairs/count_pairs.hpp"

#include "search/pairs/bins.hpp"
#include "search/pairs/leaf_pairs.hpp"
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
        leaves_(walk, metric, open, bounds.back()),
        bounds_(bounds),
        first_weights_(first_weights),
        second_weights_(second_weights),
        bins_(bins) {}

  bool keep(Part a, Part b) {
    return leaves_.with_metric(*a.node, *b.node,
                               [&](const auto& metric) PKD_LAMBDA { return keep(metric, a, b); });
  }

  void leaf(Part a, std::span<const Part> others) {
    for (const Part b : others) {
      if (const Sum times = Sum(walk_.times(a, b)); times != times_) {
        flush();
        times_ = times;
      }
      leaves_.with_metric(*a.node, *b.node,
                          [&](const auto& metric) { count_leaves(metric, *a.node, *b.node); });
    }
  }

  void flush() {
    if constexpr (kIsPlain)
      add_to_bins(bounds_, pending_, std::exchange(pending_count_, 0), times_, bins_);
  }

 private:
  static constexpr bool kIsPlain = std::is_same_v<W, UnitWeights>;
  static constexpr size_t kPending = 2048;  // distances; they stay in the first-level cache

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
    if (a.is_heavy()) return count_point(metric, a, 0, b, first_weights_.of(a));
    const Id* const ids = walk_.first().leaf(a).ids;
    for (size_t base = 0; base < a.size; base += Block::kCapacity) {
      const uint64_t near = leaves_.near(metric, a, base, b);
      if (!kIsPlain || !leaves_.can_stream(metric, a, b)) {
        for_each_bit(near, [&](size_t i) {
          count_point(metric, a, base + i, b, first_weights_.of(ids[base + i]));
        });
        continue;
      }
      double* out = pending_ + pending_count_;
      for_each_bit(near, [&](size_t i) PKD_LAMBDA {
        leaves_.stream(metric, a, base + i, b,
                       [&](const Id* /*ids*/, simd::Doubles measured, unsigned within) PKD_LAMBDA {
                         compress(out, measured, within);
                         out += simd::count(within);
                       });
      });
      pending_count_ = size_t(out - pending_);
      if (pending_count_ >= kPending) flush();
    }
  }

  // Counts the pairs of a point and a leaf, one by one. The first copy in a heavy leaf stands for
  // all.
  template <class M>
  [[gnu::noinline]] void count_point(const M& metric, const Node& a, size_t slot, const Node& b,
                                     Sum weight) {
    const auto take = [&](const Block& block) {
      for_each_bit(block.near, [&](size_t i) {
        const Sum other = b.is_heavy() ? second_weights_.of(b) : second_weights_.of(block.ids[i]);
        bins_[bin_of(bounds_, block.distances[i])] += weight * times_ * other;
      });
      return true;
    };
    leaves_.scan(metric, a, slot, b, take, {.copies = 1, .distances = bounds_.size() > 1});
  }

  const DualWalk& walk_;
  LeafPairs<Metric, Open> leaves_;
  std::span<const double> bounds_;
  const W& first_weights_;
  const W& second_weights_;
  Sum* bins_;
  Sum times_ = 1;  // how many pairs each of the pending distances stands for
  size_t pending_count_ = 0;
  double pending_[kPending + kMostStreamed];
};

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
