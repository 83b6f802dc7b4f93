// The first step of density peak clustering.

#include "cluster/peaks/density_peaks.hpp"
#include "search/pairs/dual_walk.hpp"
#include "search/planner.hpp"
#include "search/range/radius.hpp"

namespace pkd {
namespace {

// Counts each point's neighbours by a walk of the tree against itself.
template <class Metric>
class DensityCounter {
 public:
  DensityCounter(const Storage& storage, const Metric& metric, double bound, int64_t* density)
      : storage_(storage), metric_(metric), bound_(bound), density_(density) {}

  // A leaf's neighbours that lie wholly within reach are counted for all its points at once.
  bool keep(Storage::Part own, Storage::Part other) {
    const Node& a = *own.node;
    const Node& b = *other.node;
    const Box from = box_of(a, metric_.dims());
    const Box to = box_of(b, metric_.dims());
    if (min_distance(metric_, from, to) > bound_) return false;
    if (!a.is_leaf() || max_distance(metric_, from, to) > bound_) return true;
    common_ += int64_t(b.size);
    return false;
  }

  void leaf(Storage::Part own, std::span<const Storage::Part> others) {
    const Node& a = *own.node;
    const size_t distinct = a.measured_size();
    int64_t counts[Block::kCapacity];
    std::fill_n(counts, distinct, std::exchange(common_, 0));
    rows_.ensure(distinct * metric_.dims());
    for (size_t i = 0; i < distinct; ++i) storage_.copy_point(a, i, &rows_[i * metric_.dims()]);
    const Id* ids = storage_.leaf(a).ids;
    for (size_t i = 0; i < distinct; ++i) simd::prefetch(density_ + ids[i]);
    for (const Storage::Part other : others) {
      const Node* const b = other.node;
      const uint64_t near =
          a.is_heavy() ? 1 : near_box(storage_, a, metric_, box_of(*b, metric_.dims()), bound_);
      for_each_bit(near, [&](size_t i) { counts[i] += count_in(*b, &rows_[i * metric_.dims()]); });
    }
    for (size_t i = 0; i < a.size; ++i) density_[ids[i]] = counts[std::min(i, distinct - 1)];
  }

 private:
  PKD_INLINE int64_t count_in(const Node& leaf, const double* point) const {
    int64_t count = 0;
    scan_leaf(storage_, leaf, metric_, point, bound_, [&](const Block& block) {
      count = std::popcount(block.near);
      return false;
    });
    return leaf.is_heavy() && count ? int64_t(leaf.size) : count;
  }

  const Storage& storage_;
  Metric metric_;
  double bound_;
  int64_t* density_;
  int64_t common_ = 0;
  Buffer<double> rows_;
};

}  // namespace

Buffer<int64_t> densities(const Tree& tree, double d_cut, Workers workers) {
  constexpr size_t kPointsPerThread = 1024;
  if (seldom_prunes(tree.dims()))
    return count_join_rows({tree, tree, tree.settings().period}, {{}, {&d_cut, 1}}, workers);
  const Storage& storage = tree.storage();
  const size_t threads = workers.threads(tree.size(), kPointsPerThread);
  Buffer<int64_t> density(tree.size());
  touch_pages(density.data(), tree.size() * sizeof(int64_t), threads);
  with_dual_metric(tree, tree, 2, d_cut, [&]<class Metric>(const Metric& metric) {
    const std::vector<Storage::Part> tasks = dual_tasks(storage);
    parallel_for(tasks.size(), threads, [&](size_t task, size_t /*thread*/) {
      DensityCounter<Metric> counter(storage, metric, reduce_radius(metric, d_cut), density.data());
      DualWalk(storage, storage).run(tasks[task], counter);
    });
  });
  return density;
}

}  // namespace pkd
