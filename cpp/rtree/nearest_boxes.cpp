#include "rtree/nearest_boxes.hpp"

#include "rtree/batches.hpp"
#include "search/knn/result_writer.hpp"
#include "search/range/within.hpp"

namespace pkd {
namespace {

constexpr size_t kEntries = PackedView::kFanout;

// A node's entries as a block of a kd-tree's leaf.
template <class Metric>
PKD_INLINE void measure(const Metric& metric, PackedView view, size_t number, Box query,
                        double bound, Block& block) {
  const double* lows = view.node(number);
  const double* highs = lows + metric.dims() * kEntries;
  block.ids = reinterpret_cast<const Id*>(highs + metric.dims() * kEntries);
  block.count = kEntries;
  block.near = 0;
  for (size_t i = 0; i < kEntries; i += simd::kLanes) {
    const simd::Doubles distances = metric.fold([&](size_t d) {
      const simd::Doubles below = simd::load(lows + d * kEntries + i) - query.hi[d];
      const simd::Doubles above = query.lo[d] - simd::load(highs + d * kEntries + i);
      // In this order, an unused entry's NaN comes through.
      const simd::Doubles gap = below > above ? below : above;
      return gap < 0 ? simd::Doubles{} : gap;
    });
    simd::store(block.distances + i, distances);
    block.near |= uint64_t{simd::at_most(distances, bound)} << i;
  }
}

// Collects the k nearest boxes in a heap. It is slower than the kd-tree's collectors, but always
// knows the id of the k-th, so it can rule out a subtree whose boxes would at best tie with that
// one.
template <class Metric>
class NearestAmongTies {
 public:
  NearestAmongTies(const Metric& metric, size_t k) : metric_(metric), k_(k) {}

  // Takes over from another collector.
  void start(double bound, Neighbors so_far) {
    bound_ = bound;
    heap_.clear();
    for (size_t i = 0; i < so_far.count; ++i) push({so_far.distances[i], so_far.ids[i]});
  }
  [[nodiscard]] double bound() const { return bound_; }
  [[nodiscard]] bool rules_out(double reduced, Id lowest_id) const {
    return is_full() && heap_.front() < Found{metric_.root(reduced), lowest_id};
  }

  void take(const Block& block) {
    // The least goes first, since it may rule out all the others.
    const uint64_t least = block.near ? block.within(block.least()) : 0;
    for_each_bit(least, [&](size_t i) { add(block.distances[i], block.ids[i]); });
    for_each_bit(block.within(bound_) & ~least,
                 [&](size_t i) { add(block.distances[i], block.ids[i]); });
  }

  Neighbors finish() {
    std::ranges::sort(heap_);
    distances_.resize(heap_.size());
    ids_.resize(heap_.size());
    std::ranges::transform(heap_, distances_.begin(), &Found::distance);
    std::ranges::transform(heap_, ids_.begin(), &Found::id);
    return {distances_.data(), ids_.data(), heap_.size()};
  }

 private:
  struct Found {
    double distance;
    Id id;
    auto operator<=>(const Found&) const = default;
  };

  [[nodiscard]] bool is_full() const { return heap_.size() == k_; }

  void add(double reduced, Id id) {
    if (reduced <= bound_ && !rules_out(reduced, id)) push({metric_.root(reduced), id});
  }

  void push(Found found) {
    if (is_full()) {
      std::ranges::pop_heap(heap_);
      heap_.pop_back();
    }
    heap_.push_back(found);
    std::ranges::push_heap(heap_);
    if (is_full()) bound_ = simd::min(above(heap_.front().distance), bound_);
  }

  // At least any reduced distance that has this root.
  [[nodiscard]] double above(double distance) const {
    return metric_.tied(metric_.reduce(distance)) + kLeastNormal;
  }

  Metric metric_;
  size_t k_;
  double bound_ = 0;
  std::vector<Found> heap_;  // the farthest first
  std::vector<double> distances_;
  std::vector<Id> ids_;
};

// Whether a distance is so near a collector's bound that it may tie with the k-th neighbour's.
// NearestMany keeps 20 bits of that distance, and a margin.
PKD_INLINE bool may_tie(double reduced, double bound) {
  return reduced * (1 + 0x1p-17) + kLeastNormal >= bound;
}

// Depth first, and in each node the nearest entry first.
template <class Metric>
class Walk {
 public:
  Walk(const Metric& metric, PackedView view, Box query)
      : metric_(metric), view_(view), query_(query) {}

  // With `pause_at_ties`, it returns false before it would open a node that may tie. It can then go
  // on with another collector.
  template <class Collector>
  bool run(Collector& collector, bool pause_at_ties = false) {
    if (tested == 0) open(0, collector);
    while (depth_ > 0) {
      Block& block = levels_[depth_ - 1];
      if (const double least = block.least(); least > collector.bound()) {
        --depth_;
      } else if (pause_at_ties && may_tie(least, collector.bound())) {
        return false;
      } else {
        open_nearest(block, least, collector);
      }
    }
    return true;
  }

  size_t tested = 0;  // nodes

 private:
  static constexpr size_t kMostLevels = 17;  // 16 to the power 16 boxes

  template <class Collector>
  PKD_INLINE void open(size_t number, Collector& collector) {
    ++tested;
    view_.prefetch(number);
    measure(metric_, view_, number, query_, collector.bound(), levels_[depth_]);
    if (number >= view_.first_leaf) {
      collector.take(levels_[depth_]);
    } else {
      ++depth_;
    }
  }

  // Takes an inner node's nearest entry out of its block. Of several, a collector that can rule
  // out ties gets the one with the lowest id below it.
  template <class Collector>
  PKD_INLINE void open_nearest(Block& block, double least, Collector& collector) {
    const auto lowest_id = [&](size_t entry) { return view_.lowest_id(size_t(block.ids[entry])); };
    const uint64_t nearest = block.within(least);
    auto best = size_t(std::countr_zero(nearest));
    if constexpr (std::is_same_v<Collector, NearestAmongTies<Metric>>) {
      for_each_bit(nearest, [&](size_t entry) {
        if (lowest_id(entry) < lowest_id(best)) best = entry;
      });
      if (collector.rules_out(least, lowest_id(best))) return block.keep(~nearest);
    }
    block.distances[best] = kNaN;
    open(size_t(block.ids[best]), collector);
  }

  const Metric& metric_;
  PackedView view_;
  Box query_;
  size_t depth_ = 0;
  Block levels_[kMostLevels];
};

// A search comes up short only if a distance overflows, so this box need only say that one can.
class Everywhere {
 public:
  explicit Everywhere(size_t dims) : corners_(2 * dims, kInfinity) {
    std::fill_n(corners_.data(), dims, -kInfinity);
  }
  operator Box() const { return {corners_.data(), corners_.data() + corners_.size() / 2}; }

 private:
  std::vector<double> corners_;
};

template <class F>
void with_euclidean(const RTree& tree, Boxes queries, Workers workers, const F& f) {
  const size_t dims = tree.dims();
  Magnitudes sides = magnitudes_of(Rows<double>{queries.lo, queries.size, dims}, workers);
  if (queries.hi != queries.lo)
    sides.include(magnitudes_of(Rows<double>{queries.hi, queries.size, dims}, workers));
  const Norm norm = Norm().guarded(dims, sides, [&] { return tree.finest(); });
  if (norm.rescales) return f(ExtendedMinkowski({dims, norm, {}}));
  dims == 2 ? f(Euclidean<2>(dims)) : f(Euclidean<0>(dims));
}

PKD_INLINE bool holds_a_point(Box box, size_t dims) {
  bool result = true;
  for (size_t d = 0; d < dims; ++d)
    result &= simd::max(-kLargest, box.lo[d]) <= simd::min(kLargest, box.hi[d]);
  return result;
}

}  // namespace

void knn(const RTree& tree, Boxes queries, const KnnOptions& options, double* distances, Id* ids,
         Workers workers) {
  const PackedView view = tree.packed().view();
  const QueryBatch batch(tree, queries, workers);
  const Everywhere bounds(tree.dims());
  const ResultWriter writer(view.boxes_below(0), Id(tree.size()), bounds, options, distances, ids);
  with_euclidean(tree, queries, workers, [&]<class Metric>(const Metric& metric) {
    const double limit = reduce_exclusive(metric, options.upper_bound);
    const auto run = [&]<class Collector>(PerThread<Collector> collectors) {
      PerThread<NearestAmongTies<Metric>> among_ties(batch.plan.threads);
      batch.run([&](size_t row) { writer.prefetch(Id(row)); },
                [&](size_t row, size_t thread) -> size_t {
                  if (!holds_a_point(queries[row], metric.dims())) {
                    writer.write(Id(row), {});
                    return 0;
                  }
                  Walk walk(metric, view, queries[row]);
                  Collector& first = collectors.get(thread, metric, writer.k);
                  first.start(limit);
                  const bool done = walk.run(first, /*pause_at_ties=*/true);
                  Neighbors found = first.finish();
                  if (!done) {
                    NearestAmongTies<Metric>& second = among_ties.get(thread, metric, writer.k);
                    second.start(first.bound(), found);
                    walk.run(second);
                    found = second.finish();
                  }
                  if (found.count < std::min(writer.k, view.boxes_below(0)))
                    require_no_overflow(metric, limit, queries[row], bounds);
                  writer.write(Id(row), found);
                  return walk.tested;
                });
    };
    writer.k == 1 ? run(PerThread<NearestOne<Metric>>(batch.plan.threads))
                  : run(PerThread<NearestMany<Metric>>(batch.plan.threads));
  });
}

Hits query_radius(const RTree& tree, Boxes queries, const RadiusOptions& options, Workers workers) {
  const PackedView view = tree.packed().view();
  const QueryBatch batch(tree, queries, workers);
  const Everywhere bounds(tree.dims());
  PerThread<Within> collectors(batch.plan.threads);
  return HitSink::collect(queries.size, batch.plan.threads, options.format, [&](HitSink& sink) {
    with_euclidean(tree, queries, workers, [&](const auto& metric) {
      const double common = options.radii.size() == 1 ? reduce_radius(metric, options.radii[0]) : 0;
      batch.run([&](size_t row) { sink.prefetch(row); },
                [&](size_t row, size_t thread) -> size_t {
                  if (!holds_a_point(queries[row], metric.dims())) return 0;
                  Within& within = collectors.get(thread, /*with_distances=*/true);
                  within.start(options.radii.size() == 1
                                   ? common
                                   : reduce_radius(metric, options.radii[row]));
                  Walk walk(metric, view, queries[row]);
                  walk.run(within);
                  HitList& found = within.found;
                  if (found.size < view.boxes_below(0))
                    require_no_overflow(metric, within.bound(), queries[row], bounds);
                  metric.roots(found.distances.data(), found.size);
                  if (options.order == HitOrder::kByDistance) found.sort_by_distance(SIZE_MAX);
                  sink.add(row, found, thread);
                  return walk.tested;
                });
    });
  });
}

}  // namespace pkd
