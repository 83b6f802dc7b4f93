#include "search/pairs/count_pairs.hpp"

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

 private:
  const double* weights_;
  std::optional<NodeWeights> totals_;
};

template <class Metric, class W>
class PairCounter {
 public:
  using Sum = typename W::Sum;

  // `bins` has one more entry than `bounds`, for pairs beyond them all.
  PairCounter(const Storage& first, const Storage& second, const Metric& metric,
              std::span<const double> bounds, const W& first_weights, const W& second_weights,
              Sum* bins)
      : second_(second),
        metric_(metric),
        bounds_(bounds),
        first_weights_(first_weights),
        second_weights_(second_weights),
        bins_(bins),
        points_(first) {}

  bool keep(const Node& a, const Node& b) {
    const Box from = box_of(a, metric_.dims());
    const Box to = box_of(b, metric_.dims());
    const double least = min_distance(metric_, from, to);
    if (least > bounds_.back()) return false;
    const size_t bin = bin_of(least);
    if (max_distance(metric_, from, to) > bounds_[bin]) return true;
    bins_[bin] += first_weights_.of(a) * second_weights_.of(b);
    return false;
  }

  void leaf(const Node& a, std::span<const Node*> others) {
    const double reach = bounds_.back();
    points_.for_each(a, others, metric_, reach,
                     [&](const double* point, Id id, std::span<const Node*> near) {
                       const Sum weight = first_weights_.of(id);
                       for (const Node* b : near) {
                         check_if_long(*b);
                         if (b->is_heavy()) {
                           bins_[bin_of(distance(metric_, second_.box(*b).lo, point))] +=
                               weight * second_weights_.of(*b);
                           continue;
                         }
                         scan_leaf(second_, *b, metric_, point, reach,
                                   [&](const Block& block) {
                                     take(block, block.near, weight);
                                     return true;
                                   },
                                   {.distances = bounds_.size() > 1});
                       }
                     });
    flush();
  }

 private:
  static constexpr size_t kPending = 512;  // distances; they stay in the first-level cache
  static constexpr size_t kFewBins = 32;   // eight vector steps, against a search's five loads

  // The first bound that is not below the distance, without a branch on the data.
  [[nodiscard]] PKD_INLINE size_t bin_of(double distance) const {
    size_t bin = 0;
    for (size_t n = bounds_.size(); n > 1; n -= n / 2)
      bin += bounds_[bin + n / 2 - 1] < distance ? n / 2 : 0;
    return bin + (bounds_[bin] < distance);
  }

  PKD_INLINE void take(const Block& block, uint64_t mask, Sum weight) {
    if constexpr (std::is_same_v<W, UnitWeights>) {
      if (bounds_.size() == 1) {
        bins_[0] += std::popcount(mask);
      } else if (bounds_.size() <= kFewBins) {
        double* out = pending_ + pending_count_;
        pending_count_ += size_t(std::popcount(mask));
        for_each_bit(mask, [&](size_t i) { *out++ = block.distances[i]; });
        if (pending_count_ >= kPending) flush();
      } else {
        for_each_bit(mask, [&](size_t i) { ++bins_[bin_of(block.distances[i])]; });
      }
    } else {
      for_each_bit(mask, [&](size_t i) {
        bins_[bin_of(block.distances[i])] += weight * second_weights_.of(block.ids[i]);
      });
    }
  }

  // With few bins, comparing a run of distances with every bound beats searching for each.
  void flush() {
    const size_t count = std::exchange(pending_count_, 0);
    if (count == 0) return;
    std::fill_n(pending_ + count, simd::kLanes, kInfinity);
    int64_t before = 0;
    for (size_t bin = 0; bin < bounds_.size(); ++bin) {
      simd::Longs lanes{};
      for (size_t i = 0; i < count; i += simd::kLanes)
        lanes -= simd::load(pending_ + i) <= bounds_[bin];
      int64_t within = 0;
      for (size_t lane = 0; lane < simd::kLanes; ++lane) within += lanes[lane];
      bins_[bin] += Sum(within - std::exchange(before, within));
    }
  }

  const Storage& second_;
  Metric metric_;
  std::span<const double> bounds_;
  const W& first_weights_;
  const W& second_weights_;
  Sum* bins_;
  LeafPoints points_;
  double pending_[kPending + Block::kCapacity + simd::kLanes];
  size_t pending_count_ = 0;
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
    parallel_for(tasks.size(), workers.threads(tasks.size(), 1),
                 [&](size_t task, size_t /*thread*/) {
                   bins[task].resize(radii.size() + 1);
                   PairCounter<Metric, W> counter(
                       leader, searched, metric, bounds, turned ? second_weights : first_weights,
                       turned ? first_weights : second_weights, bins[task].data());
                   DualWalk(leader, searched).run(*tasks[task].node, counter);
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
