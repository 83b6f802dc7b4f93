#include "python/index.hpp"

#include "pim/rtree/rtree.hpp"
#include "python/device.hpp"
#include "search/planner.hpp"
#include "search/range/orthogonal.hpp"

namespace pkd::python {
namespace {

class CpuIndex final : public Index {
 public:
  CpuIndex(const AnyRows& points, const Settings& settings, Workers workers)
      : Index(settings), tree_(points, settings, workers) {}
  explicit CpuIndex(StoredTree stored)
      : Index(stored.settings),
        tree_(std::move(stored.storage), stored.settings, stored.issued, stored.points_rebuilt) {}

  size_t dims() const override { return tree_.dims(); }
  Counts counts() const override { return {tree_.size(), tree_.issued(), tree_.version()}; }
  bool is_quick() const override { return answers_quickly(tree_); }
  const Tree& tree(const char* /*what*/) const override { return tree_; }

  Hits query_box(Boxes boxes, Workers workers) const override {
    return pkd::query_box(tree_, boxes, workers);
  }
  Buffer<int64_t> count_box(Boxes boxes, Workers workers) const override {
    return pkd::count_box(tree_, boxes, workers);
  }
  void knn(const AnyRows& queries, const KnnOptions& options, double* distances, Id* ids,
           Workers workers) const override {
    pkd::knn(tree_, queries, options, distances, ids, workers);
  }
  KnnResult knn_self(const KnnOptions& options, Workers workers) const override {
    return pkd::knn_self(tree_, options, workers);
  }
  Hits query_radius(const AnyRows& queries, const RadiusOptions& options,
                    Workers workers) const override {
    return pkd::query_radius(tree_, queries, options, workers);
  }
  Buffer<int64_t> count_radius(const AnyRows& queries, const RadiusOptions& options,
                               Workers workers) const override {
    return pkd::count_radius(tree_, queries, options, workers);
  }
  Buffer<double> points(std::span<const Id> ids, Workers workers) const override {
    return tree_.points(ids, workers);
  }
  Points live_points(Workers workers) const override {
    Points live{tree_.ids(workers), {}};
    live.rows = tree_.points(live.ids.span(), workers);
    return live;
  }

  Id insert(Rows<double> points, Workers workers) override { return tree_.insert(points, workers); }
  size_t erase(std::span<const Id> ids, Workers workers) override {
    return tree_.erase(ids, workers);
  }
  void move(std::span<const Id> ids, Rows<double> points, Workers workers) override {
    tree_.move(ids, points, workers);
  }
  void erase_points(Rows<double> points, Workers workers, Deliver deliver) override {
    tree_.erase_points(points, workers, deliver);
  }
  void erase_box(Box box, bool outside, Workers workers, Deliver deliver) override {
    tree_.erase_box(box, outside, workers, deliver);
  }

  Buffer<Id> ids() const override { return tree_.ids({}); }
  Buffer<double> data() const override { return tree_.data({}); }
  void enclose(BoxRef box) const override {
    const Box root = box_of(tree_.storage().root(), dims());
    box.enclose(root, root, dims());
  }
  Stats stats() const override { return pkd::stats(tree_); }
  void validate() const override { pkd::validate(tree_); }

 private:
  Tree tree_;
};

class PimIndex final : public Index {
 public:
  PimIndex(Device& device, const AnyRows& points, const Settings& settings, Workers workers)
      : Index(settings), tree_(device.machine, WideRows(points, workers), settings, workers) {}

  size_t dims() const override { return tree_.dims(); }
  Counts counts() const override { return {tree_.size(), tree_.issued(), tree_.version()}; }
  pim::KdTree& on_modules(Workers workers) const override {
    tree_.set_workers(workers);
    return tree_;
  }

  Hits query_box(Boxes boxes, Workers workers) const override {
    return on_modules(workers).query_box(boxes);
  }
  Buffer<int64_t> count_box(Boxes boxes, Workers workers) const override {
    return on_modules(workers).count_box(boxes);
  }
  void knn(const AnyRows& queries, const KnnOptions& options, double* distances, Id* ids,
           Workers workers) const override {
    const KnnResult found = searching(options, workers).knn(WideRows(queries, workers), options);
    std::ranges::copy(found.distances, distances);
    std::ranges::copy(found.ids, ids);
  }
  KnnResult knn_self(const KnnOptions& options, Workers workers) const override {
    return searching(options, workers).knn_self(options);
  }
  Hits query_radius(const AnyRows& queries, const RadiusOptions& options,
                    Workers workers) const override {
    return searching(options, workers).query_radius(WideRows(queries, workers), options);
  }
  Buffer<int64_t> count_radius(const AnyRows& queries, const RadiusOptions& options,
                               Workers workers) const override {
    return searching(options, workers).count_radius(WideRows(queries, workers), options);
  }
  Buffer<double> points(std::span<const Id> ids, Workers workers) const override {
    return on_modules(workers).points(ids);
  }
  Points live_points(Workers workers) const override { return on_modules(workers).download(); }

  Id insert(Rows<double> points, Workers workers) override {
    return on_modules(workers).insert(points);
  }
  size_t erase(std::span<const Id> ids, Workers workers) override {
    return on_modules(workers).erase(ids);
  }
  void move(std::span<const Id> ids, Rows<double> points, Workers workers) override {
    on_modules(workers).move(ids, points);
  }
  void erase_points(Rows<double> points, Workers workers, Deliver deliver) override {
    on_modules(workers).erase_points(points, deliver);
  }
  void erase_box(Box box, bool outside, Workers workers, Deliver deliver) override {
    on_modules(workers).erase_box(box, outside, deliver);
  }

  Buffer<Id> ids() const override { return tree_.inspect_points().ids; }
  Buffer<double> data() const override {
    const Points live = tree_.inspect_points();
    Buffer<double> all(size_t(tree_.issued()) * dims());
    std::ranges::fill(all, kNaN);
    for (size_t i = 0; i < live.ids.size(); ++i)
      std::copy_n(&live.rows[i * dims()], dims(), &all[size_t(live.ids[i]) * dims()]);
    return all;
  }
  void enclose(BoxRef box) const override {
    const Points live = tree_.inspect_points();
    box.clear(dims());
    for (size_t i = 0; i < live.ids.size(); ++i) box.include(&live.rows[i * dims()], dims());
  }
  Stats stats() const override { return tree_.stats(); }
  void validate() const override { tree_.validate(); }

 private:
  pim::KdTree& searching(const SearchOptions& options, Workers workers) const {
    if (options.mask) throw Unsupported("mask");
    if (options.strategy != Strategy::kAuto) throw Unsupported("a strategy other than 'auto'");
    return on_modules(workers);
  }

  mutable pim::KdTree tree_;  // even a search writes to the modules
};

class CpuRTree final : public RTreeIndex {
 public:
  CpuRTree(Boxes boxes, bool allow_empty, Workers workers) : tree_(boxes, allow_empty, workers) {}

  size_t dims() const override { return tree_.dims(); }
  Counts counts() const override { return {tree_.size(), Id(tree_.size()), 0}; }
  const RTree& tree(const char* /*what*/) const override { return tree_; }
  Hits query_box(Boxes boxes, Workers workers) const override {
    return pkd::query_box(tree_, boxes, workers);
  }
  Buffer<int64_t> count_box(Boxes boxes, Workers workers) const override {
    return pkd::count_box(tree_, boxes, workers);
  }

 private:
  RTree tree_;
};

class PimRTree final : public RTreeIndex {
 public:
  PimRTree(Device& device, Boxes boxes, bool allow_empty, Workers workers)
      : dims_(boxes.dims), size_(boxes.size), tree_(device.machine, boxes, allow_empty, workers) {}

  size_t dims() const override { return dims_; }
  Counts counts() const override { return {size_, Id(size_), 0}; }
  Hits query_box(Boxes boxes, Workers workers) const override {
    tree_.set_workers(workers);
    return tree_.query_box(boxes);
  }
  Buffer<int64_t> count_box(Boxes boxes, Workers workers) const override {
    tree_.set_workers(workers);
    return tree_.count_box(boxes);
  }

 private:
  size_t dims_;
  size_t size_;
  mutable pim::RTree tree_;
};

}  // namespace

std::unique_ptr<Index> build_index(const AnyRows& points, const Settings& settings, Device* device,
                                   Workers workers) {
  if (device) return std::make_unique<PimIndex>(*device, points, settings, workers);
  return std::make_unique<CpuIndex>(points, settings, workers);
}

std::unique_ptr<RTreeIndex> build_index(Boxes boxes, bool allow_empty, Device* device,
                                        Workers workers) {
  if (device) return std::make_unique<PimRTree>(*device, boxes, allow_empty, workers);
  return std::make_unique<CpuRTree>(boxes, allow_empty, workers);
}

std::unique_ptr<Index> cpu_index(StoredTree tree) {
  return std::make_unique<CpuIndex>(std::move(tree));
}

std::unique_ptr<Index> load_index(std::span<const uint8_t> image, std::shared_ptr<void> owner,
                                  bool mapped, Workers workers) {
  StoredTree stored = read_image(image, std::move(owner));
  if (!mapped) stored.storage = stored.storage.copy(stored.storage.single(), workers);
  return cpu_index(std::move(stored));
}

}  // namespace pkd::python
