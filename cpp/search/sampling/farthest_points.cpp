// Each point knows its distance to the nearest chosen one, and each subtree its farthest point. A
// new choice enters only the subtrees that it is nearer to than their farthest point was.

#include <string>

#include "base/instrumentation.hpp"
#include "search/leaf_scan.hpp"
#include "search/sampling/numbered_tree.hpp"
#include "search/sampling/sampling.hpp"

namespace pkd {
namespace {

// The point of a subtree that is farthest from those chosen.
struct Farthest {
  double distance = -1;  // as reported, since reduced distances that differ may tie in their roots
  Id id = 0;
  Place place{0, 0};
  double bound = -1;  // at least the reduced distance of every point in the subtree
};

template <class Metric>
class FarthestSampler {
 public:
  FarthestSampler(const NumberedTree& tree, const Metric& metric, Workers workers)
      : tree_(tree),
        storage_(tree.storage()),
        metric_(metric),
        firsts_(tree.nodes()),
        farthest_(tree.nodes()),
        point_(metric.dims()) {
    const Box all = storage_.box(storage_.root());
    require_no_overflow(metric, kLargest, all, all);
    size_t slots = 0;
    for (size_t number = 0; number < tree.nodes(); ++number) {
      const Node& node = *tree[number].node;
      if (node.size > 0) farthest_[number] = {kInfinity, 0, {number, 0}, kInfinity};
      firsts_[number] = slots;
      if (node.is_leaf()) slots += round_up(node.measured_size(), Block::kStep);
    }
    gaps_ = Buffer<double>(slots);
    tree.for_each_leaf(workers, [&](size_t number, const Node& node) {
      double* const gaps = &gaps_[firsts_[number]];
      std::fill_n(gaps, round_up(node.measured_size(), Block::kStep), -1);
      std::fill_n(gaps, node.measured_size(), kInfinity);
    });
  }

  // Returns the farthest point once the one at this place is chosen.
  Farthest choose(Place place) {
    storage_.copy_point(*tree_[place.leaf()].node, place.slot(), point_.data());
    entered_.assign(1, 0);
    for (size_t at = 0; at < entered_.size(); ++at) {
      const size_t left = tree_[entered_[at]].left;
      if (!left) {
        approach_leaf(entered_[at]);
        continue;
      }
      for (const size_t child : {left, left + 1}) {
        const Box box = box_of(*tree_[child].node, metric_.dims());
        if (min_distance(metric_, point_.data(), box) < farthest_[child].bound)
          entered_.push_back(child);
      }
    }
    for (size_t at = entered_.size(); at-- > 0;) {
      if (const size_t left = tree_[entered_[at]].left) {
        const Farthest& a = farthest_[left];
        const Farthest& b = farthest_[left + 1];
        Farthest& both = farthest_[entered_[at]] = farthest_[left + is_before(b, a)];
        both.bound = simd::max(a.bound, b.bound);
      }
    }
    return farthest_[0];
  }

 private:
  static bool is_before(const Farthest& a, const Farthest& b) {
    return a.distance == b.distance ? a.id < b.id : a.distance > b.distance;
  }

  PKD_INLINE void approach_leaf(size_t number) {
    leaves_.step();
    const Node& node = *tree_[number].node;
    measured_.count += node.measured_size();
    double* const gaps = &gaps_[firsts_[number]];
    Farthest& farthest = farthest_[number];
    const double& watched = gaps[farthest.place.slot()];
    const double before = watched;
    const auto lessen = [&](const Block& block) PKD_LAMBDA {
      for (size_t i = 0; i < block.count; i += simd::kLanes) {
        const simd::Doubles old = simd::load(gaps + i);
        const simd::Doubles found = simd::load(block.distances + i);
        simd::store(gaps + i, found < old ? found : old);  // NaN marks a point left unmeasured
      }
      return false;
    };
    scan_leaf(storage_, node, metric_, point_.data(), simd::min(farthest.bound, kLargest), lessen,
              {.copies = 1});
    // Distances only fall, so a farthest point whose own has not is still the farthest.
    if (watched < before) farthest = find_farthest(number, gaps);
  }

  PKD_INLINE Farthest find_farthest(size_t number, const double* gaps) const {
    const Node& node = *tree_[number].node;
    const size_t count = node.measured_size();
    simd::Doubles greatest = simd::load(gaps);
    for (size_t i = simd::kLanes; i < count; i += simd::kLanes)
      greatest = simd::max(greatest, simd::load(gaps + i));
    const double bound = simd::highest(greatest);
    // Gaps that may share the greatest one's root lie closer to it than this. Under p < 1 a root
    // may overflow or be subnormal, and then any gap may share it.
    const bool is_coarse = Metric::kDims == 0 && !std::isnormal(metric_.root(bound));
    const double least = is_coarse ? 0 : bound - 2 * (metric_.tied(bound) - bound);
    uint64_t tied = 0;
    for (size_t i = 0; i < count; i += simd::kLanes)
      tied |= uint64_t{simd::at_most(-simd::load(gaps + i), -least)} << i;
    const Id* const ids = storage_.leaf(node).ids;
    Farthest best;
    for_each_bit(tied & simd::low_bits(count), [&](size_t slot) {
      const Farthest next{metric_.root(gaps[slot]), ids[slot], {number, slot}, bound};
      if (is_before(next, best)) best = next;
    });
    return best;
  }

  const NumberedTree& tree_;
  const Storage& storage_;
  Metric metric_;
  Buffer<double> gaps_;         // reduced, from each point to the nearest chosen one
  std::vector<size_t> firsts_;  // where each leaf's gaps begin
  std::vector<Farthest> farthest_;
  std::vector<double> point_;    // the latest that was chosen
  std::vector<size_t> entered_;  // the nodes that it has entered, parents first
  CheckEvery<Metric::kDims ? 1024 : 16> leaves_;
  Tally measured_{work_done.measured};
};

// The point with this id, or else the one with the lowest.
Farthest find_start(const NumberedTree& tree, std::optional<Id> start, Workers workers) {
  const Buffer<Id> lowest(tree.nodes());  // of each leaf's ids, from `start` on
  std::ranges::fill(lowest, INT64_MAX);
  tree.for_each_leaf(workers, [&, floor = start.value_or(0)](size_t number, const Node& node) {
    Id least = INT64_MAX;
    for (const Id id : std::span(tree.storage().leaf(node).ids, node.size))
      least = std::min(least, id < floor ? INT64_MAX : id);
    lowest[number] = least;
  });
  const auto number = size_t(std::ranges::min_element(lowest) - lowest.begin());
  const Id id = lowest[number];
  if (start && *start != id)
    throw std::out_of_range("start is " + std::to_string(*start) +
                            ", but that point is deleted or masked");
  const Node& node = *tree[number].node;
  const size_t slot = node.is_heavy() ? 0 : find(tree.storage().leaf(node).ids, node.size, id);
  return {kInfinity, id, {number, slot}};
}

}  // namespace

KnnResult farthest_points(const Tree& tree, size_t count, std::optional<Id> start,
                          const SearchOptions& options, Workers workers) {
  if (start && (*start < 0 || *start >= tree.issued())) {
    throw std::out_of_range("start must be an id below n = " + std::to_string(tree.issued()) +
                            ", not " + std::to_string(*start));
  }
  const NumberedTree numbered(tree, options, workers);
  if (count > numbered.tree().size()) {
    throw std::invalid_argument("k is too large: only " + std::to_string(numbered.tree().size()) +
                                " points are available");
  }
  KnnResult chosen(1, count);
  size_t done = 0;
  numbered.with_metric(options.norm, [&](const auto& metric) {
    FarthestSampler sampler(numbered, metric, workers);
    Farthest next = find_start(numbered, start, workers);
    const ProgressPhase phase("sampling");
    constexpr size_t kChoicesPerStep = 16;  // of the progress that is reported
    parallel_blocks(count, kChoicesPerStep, 1,
                    [&](size_t /*begin*/, size_t end, size_t /*thread*/) {
                      while (done < end && next.distance > 0) {
                        chosen.distances[done] = next.distance;
                        chosen.ids[done] = next.id;
                        if (++done < count) next = sampler.choose(next.place);
                      }
                    });
  });
  if (done == count) return chosen;
  // Only copies of chosen points are left.
  const IdSet taken(chosen.ids.span().first(done), workers);
  for (const Id id : numbered.tree().ids(workers)) {
    if (done == count || taken.contains(id)) continue;
    chosen.distances[done] = 0;
    chosen.ids[done++] = id;
  }
  if (done < count) throw std::invalid_argument("the tree is damaged: it has an id twice");
  return chosen;
}

}  // namespace pkd
