// The engines whose indexes live on a PIM machine.

#include "pim/kdtree/pairs.hpp"
#include "pim/rtree/rtree.hpp"
#include "python/device.hpp"

namespace pkd::python {
namespace {

template <class Engine, class Index>
class OnModules : public Engine {
 public:
  template <class... Args>
  OnModules(DevicePtr device, std::unique_ptr<Index> index, Args&&... args)
      : Engine(std::forward<Args>(args)...), device_(std::move(device)), index_(std::move(index)) {}

  size_t size() override {
    return device_->look([&] { return index_->size(); });
  }
  Hits query_box(Boxes boxes, Workers workers) override {
    return call(workers, [&] { return index_->query_box(boxes); });
  }
  Buffer<int64_t> count_box(Boxes boxes, Workers workers) override {
    return call(workers, [&] { return index_->count_box(boxes); });
  }
  Buffer<uint64_t> image(Workers /*workers*/) override {
    unsupported("saving, pickling or copying an index");
  }

 protected:
  template <class F>
  auto call(Workers workers, const F& f) {
    return device_->call([&] {
      index_->set_workers(workers);
      return f();
    });
  }

  DevicePtr device_;
  std::unique_ptr<Index> index_;
};

class PimRTree final : public OnModules<BoxEngine, pim::RTree> {
 public:
  using OnModules::OnModules;

  void knn(const AnyRows& /*queries*/, const KnnOptions& /*options*/, double* /*distances*/,
           Id* /*ids*/, Workers /*workers*/) override {
    unsupported("RTree.query");
  }
  Hits query_radius(const AnyRows& /*queries*/, const RadiusOptions& /*options*/,
                    Workers /*workers*/) override {
    unsupported("RTree.query_radius");
  }
};

void require_plain(const SearchOptions& options, Strategy strategy = Strategy::kAuto) {
  if (options.mask) unsupported("mask");
  if (strategy != Strategy::kAuto) unsupported("a strategy other than 'auto'");
}

class PimTree final : public OnModules<TreeEngine, pim::KdTree> {
 public:
  using OnModules::OnModules;

  [[nodiscard]] bool on_machine() const override { return true; }
  Id issued() override {
    return device_->look([&] { return index_->issued(); });
  }
  uint64_t version() override {
    return device_->look([&] { return index_->version(); });
  }
  Buffer<Id> ids() override {
    return device_->look([&] { return index_->inspect_points().ids; });
  }
  Buffer<double> data() override {
    return device_->look([&] {
      const Points live = index_->inspect_points();
      Buffer<double> rows(size_t(index_->issued()) * dims());
      std::ranges::fill(rows, NAN);
      for (size_t i = 0; i < live.ids.size(); ++i)
        std::copy_n(&live.rows[i * dims()], dims(), &rows[size_t(live.ids[i]) * dims()]);
      return rows;
    });
  }
  Buffer<double> bounds() override {
    const Points live = device_->look([&] { return index_->inspect_points(); });
    Buffer<double> corners(2 * dims());
    const BoxRef box{corners.data(), &corners[dims()]};
    box.clear(dims());
    for (size_t i = 0; i < live.ids.size(); ++i) box.include(&live.rows[i * dims()], dims());
    return corners;
  }
  Buffer<double> points(std::span<const Id> ids, Workers workers) override {
    return call(workers, [&] { return index_->points(ids); });
  }
  Points live_points(Workers workers) override {
    return call(workers, [&] { return index_->download(); });
  }
  Stats stats() override {
    return device_->look([&] { return index_->stats(); });
  }
  Outline outline(bool /*with_points*/) override {
    unsupported("the tree and indices views: the host keeps no copy of the nodes");
  }
  Buffer<double> log_kernel_sums(const AnyRows& /*queries*/, const DensityOptions& /*options*/,
                                 Workers /*workers*/) override {
    unsupported("kernel densities");
  }
  Buffer<double> node_weights(std::span<const double> /*weights*/) override {
    unsupported("weights of nodes: the host keeps no copy of them");
  }
  void validate() override {
    device_->look([&] { index_->validate(); });
  }

  Id insert(Rows<double> points, Workers workers) override {
    return call(workers, [&] { return index_->insert(points); });
  }
  size_t erase(std::span<const Id> ids, Workers workers) override {
    return call(workers, [&] { return index_->erase(ids); });
  }
  void move(std::span<const Id> ids, Rows<double> points, Workers workers) override {
    call(workers, [&] { index_->move(ids, points); });
  }
  void erase_points(Rows<double> points, Workers workers, Deliver deliver) override {
    call(workers, [&] { index_->erase_points(points, deliver); });
  }
  void erase_box(Box box, Workers workers, Deliver deliver) override {
    call(workers, [&] { index_->erase_box(box, deliver); });
  }

  std::vector<size_t> groups() {
    return device_->look([&] { return index_->groups(); });
  }
  Buffer<Id> leaf_search(const AnyRows& queries, Workers workers) {
    return call(workers, [&] { return index_->leaf_search(WideRows(queries)); });
  }
  void knn(const AnyRows& queries, const KnnOptions& options, double* distances, Id* ids,
           Workers workers) override {
    require_plain(options, options.strategy);
    const KnnResult found = call(workers, [&] { return index_->knn(WideRows(queries), options); });
    std::ranges::copy(found.distances, distances);
    std::ranges::copy(found.ids, ids);
  }
  KnnResult knn_self(const KnnOptions& options, Workers workers) override {
    require_plain(options, options.strategy);
    return call(workers, [&] { return index_->knn_self(options); });
  }
  Hits query_radius(const AnyRows& queries, const RadiusOptions& options,
                    Workers workers) override {
    require_plain(options);
    return call(workers, [&] { return index_->query_radius(WideRows(queries), options); });
  }
  Buffer<int64_t> count_radius(const AnyRows& queries, const RadiusOptions& options,
                               Workers workers) override {
    return call(workers, [&] { return index_->count_radius(WideRows(queries), options); });
  }

  Pairs find_pairs(TreeEngine& first, TreeEngine& second, const PairOptions& options,
                   Workers workers) override {
    Pairs pairs = against(first, second, workers, [&](const pim::PairSearch& search) {
      return search.find_pairs(options);
    });
    pairs.first_issued = first.issued();
    return pairs;
  }
  Buffer<int64_t> count_pairs(TreeEngine& first, TreeEngine& second, std::span<const double> radii,
                              double p, Workers workers) override {
    return against(first, second, workers,
                   [&](const pim::PairSearch& search) { return search.count_pairs(radii, p); });
  }
  Buffer<double> weigh_pairs(TreeEngine& first, TreeEngine& second, std::span<const double> radii,
                             double p, Weights of_first, Weights of_second,
                             Workers workers) override {
    if (of_first) require_weights(*of_first, first.issued());
    if (of_second) require_weights(*of_second, second.issued());
    return against(first, second, workers, [&](const pim::PairSearch& search) {
      return search.weigh_pairs(radii, p, of_first, of_second);
    });
  }

 private:
  template <class F>
  std::invoke_result_t<F, const pim::PairSearch&> against(TreeEngine& first, TreeEngine& second,
                                                          Workers workers, const F& f) {
    if (first.settings().period != settings().period)
      unsupported("a search between trees whose boxsize differs");
    const bool flipped = &second != this;
    TreeEngine& source = flipped ? second : first;
    auto* neighbour = source.on_machine() ? static_cast<PimTree*>(&source) : nullptr;
    // Points from this machine are part of this call's cost. Others are fetched before it, so that
    // no call holds two locks.
    if (neighbour && neighbour->device_ != device_) neighbour = nullptr;
    Points queries = neighbour ? Points{} : source.live_points(workers);
    return call(workers, [&] {
      if (neighbour) {
        neighbour->index_->set_workers(workers);
        queries = neighbour->index_->download();
      }
      return f(pim::PairSearch(*index_, std::move(queries), flipped));
    });
  }
};

}  // namespace

std::unique_ptr<TreeEngine> pim_tree(const DevicePtr& device, const AnyRows& points,
                                     const Settings& settings, Workers workers) {
  auto tree = device->call([&] {
    return std::make_unique<pim::KdTree>(device->machine, WideRows(points), settings, workers);
  });
  return std::make_unique<PimTree>(device, std::move(tree), dims_of(points), settings);
}

std::unique_ptr<BoxEngine> pim_rtree(const DevicePtr& device, Boxes boxes, bool allow_empty,
                                     Workers workers) {
  auto tree = device->call(
      [&] { return std::make_unique<pim::RTree>(device->machine, boxes, allow_empty, workers); });
  return std::make_unique<PimRTree>(device, std::move(tree), boxes.dims);
}

std::vector<size_t> groups(TreeEngine& tree) { return dynamic_cast<PimTree&>(tree).groups(); }

Buffer<Id> leaf_search(TreeEngine& tree, const AnyRows& queries, Workers workers) {
  return dynamic_cast<PimTree&>(tree).leaf_search(queries, workers);
}

}  // namespace pkd::python
