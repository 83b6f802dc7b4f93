// Only a kept point searches, and it strikes out the points within the radius. Kept points lie
// apart, so in few dimensions each point is measured only a few times, whatever the radius.

#include "base/instrumentation.hpp"
#include "base/parallel_algorithms.hpp"
#include "search/leaf_scan.hpp"
#include "search/queries.hpp"
#include "search/sampling/numbered_tree.hpp"
#include "search/sampling/sampling.hpp"

namespace pkd {
namespace {

template <class Metric>
class Thinning {
 public:
  Thinning(const NumberedTree& tree, const Metric& metric, double radius, Workers workers)
      : tree_(tree),
        storage_(tree.storage()),
        metric_(metric),
        bound_(reduce_radius(metric, radius)),
        places_(storage_.size()),
        open_(tree.nodes()),
        point_(metric.dims()) {
    const Box all = storage_.box(storage_.root());
    if (radius < kInfinity) require_no_overflow(metric, bound_, all, all);
    if (radius == kInfinity) bound_ = kInfinity;
    // A forged file may repeat an id, and leave another's place unwritten.
    parallel_fill(places_.data(), places_.size(), workers.threads(places_.size(), kStreamGrain),
                  Place(0, 0));
    const LiveRows rows(tree.tree(), workers);
    tree.for_each_leaf(workers, [&](size_t number, const Node& node) {
      open_[number] = simd::low_bits(node.measured_size());
      const Id* const ids = storage_.leaf(node).ids;
      // The later copies in a heavy leaf share a slot that is never open.
      for (size_t slot = 0; slot < node.size; ++slot)
        places_[rows(ids[slot])] = Place(number, std::min(slot, Block::kCapacity - 1));
    });
  }

  Buffer<Id> run() {
    std::vector<Id> kept;
    const ProgressPhase phase("thinning");
    constexpr size_t kPointsPerStep = 1024;  // of the progress that is reported
    parallel_blocks(places_.size(), kPointsPerStep, 1,
                    [&](size_t begin, size_t end, size_t /*thread*/) {
                      for (const Place place : places_.span().subspan(begin, end - begin)) {
                        if (!(open_[place.leaf()] >> place.slot() & 1)) continue;
                        const Node& node = *tree_[place.leaf()].node;
                        kept.push_back(storage_.leaf(node).ids[place.slot()]);
                        storage_.copy_point(node, place.slot(), point_.data());
                        strike_around(place.leaf());
                      }
                    });
    Buffer<Id> ids(kept.size());
    std::ranges::copy(kept, ids.data());
    return ids;
  }

 private:
  // Climbs from the point's leaf, and looks across each split that its ball reaches.
  void strike_around(size_t number) {
    strike_in_leaf(number);
    for (; number > 0; number = tree_[number].parent) {
      const Node& parent = *tree_[tree_[number].parent].node;
      const auto axis = size_t(parent.axis);
      if (metric_.across(point_[axis], parent.split, axis) <= bound_)
        strike_below(NumberedTree::sibling(number));
    }
  }

  void strike_below(size_t top) {
    for (waiting_.assign(1, top); !waiting_.empty();) {
      const size_t number = waiting_.back();
      waiting_.pop_back();
      const auto [node, parent, left] = tree_[number];
      if (!left && !open_[number]) continue;
      if (min_distance(metric_, point_.data(), box_of(*node, metric_.dims())) > bound_) continue;
      if (!left) {
        strike_in_leaf(number);
        continue;
      }
      waiting_.push_back(left + 1);
      waiting_.push_back(left);
    }
  }

  PKD_INLINE void strike_in_leaf(size_t number) {
    leaves_.step();
    const Node& node = *tree_[number].node;
    measured_.count += node.measured_size();
    const auto strike = [&](const Block& block) PKD_LAMBDA {
      open_[number] &= ~block.near;
      return false;
    };
    scan_leaf(storage_, node, metric_, point_.data(), bound_, strike,
              {.copies = 1, .distances = false});
  }

  const NumberedTree& tree_;
  const Storage& storage_;
  Metric metric_;
  double bound_;
  Buffer<Place> places_;        // of the points, in order of id
  std::vector<uint64_t> open_;  // for each leaf, a bit for each point that may still be kept
  std::vector<double> point_;   // the latest that was kept
  std::vector<size_t> waiting_;
  CheckEvery<Metric::kDims ? 1024 : 16> leaves_;
  Tally measured_{work_done.measured};
};

}  // namespace

Buffer<Id> thin(const Tree& tree, double radius, const SearchOptions& options, Workers workers) {
  const NumberedTree numbered(tree, options, workers);
  if (radius < 0 || numbered.tree().size() == 0) return numbered.tree().ids(workers);
  return numbered.with_metric(options.norm, [&](const auto& metric) {
    return Thinning(numbered, metric, radius, workers).run();
  });
}

}  // namespace pkd
