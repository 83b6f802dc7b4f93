// The engines of the CPU: each index behind a readers-writer lock.

#include "kdtree/serialize.hpp"
#include "python/engine.hpp"
#include "python/gil.hpp"
#include "rtree/nearest_boxes.hpp"
#include "search/range/orthogonal.hpp"

namespace pkd::python {
namespace {

class CpuTree final : public TreeEngine {
 public:
  template <class... Args>
  CpuTree(size_t dims, const Settings& settings, Args&&... args)
      : TreeEngine(dims, settings), tree_(std::in_place, std::forward<Args>(args)...) {
    tree_.read_briefly([&](const Tree& t) { publish(t); });
  }

  [[nodiscard]] bool on_machine() const override { return false; }
  size_t size() override { return size_; }
  Id issued() override { return issued_; }
  uint64_t version() override { return version_; }
  Buffer<Id> ids() override {
    return tree_.read([](const Tree& t) { return t.ids(Workers{}); });
  }
  Buffer<double> data() override {
    return tree_.read([](const Tree& t) { return t.data(Workers{}); });
  }
  Buffer<double> bounds() override {
    return tree_.read([](const Tree& t) {
      Buffer<double> corners(2 * t.dims());
      std::copy_n(t.storage().box(t.storage().root()).lo, corners.size(), corners.data());
      return corners;
    });
  }
  Buffer<double> points(std::span<const Id> ids, Workers workers) override {
    return tree_.read([&](const Tree& t) { return t.points(ids, workers); });
  }
  Points live_points(Workers workers) override {
    return tree_.read([&](const Tree& t) {
      Points live{t.ids(workers), {}};
      live.rows = t.points(live.ids.span(), workers);
      return live;
    });
  }
  Stats stats() override { return tree_.read(pkd::stats); }
  Outline outline(bool with_points) override {
    return tree_.read([&](const Tree& t) { return pkd::outline(t, with_points); });
  }
  void validate() override { tree_.read(pkd::validate); }
  Buffer<uint64_t> image(Workers workers) override {
    return tree_.read([&](const Tree& t) { return write_image(t, workers); });
  }

  Id insert(Rows<double> points, Workers workers) override {
    return Id(update([&](Tree& t) { return t.insert(points, workers); }));
  }
  size_t erase(std::span<const Id> ids, Workers workers) override {
    return update([&](Tree& t) { return t.erase(ids, workers); });
  }
  void move(std::span<const Id> ids, Rows<double> points, Workers workers) override {
    update([&](Tree& t) {
      t.move(ids, points, workers);
      return 0;
    });
  }
  void erase_points(Rows<double> points, Workers workers, Deliver deliver) override {
    update([&](Tree& t) {
      t.erase_points(points, workers, deliver);
      return 0;
    });
  }
  void erase_box(Box box, Workers workers, Deliver deliver) override {
    update([&](Tree& t) {
      t.erase_box(box, workers, deliver);
      return 0;
    });
  }

  void knn(const AnyRows& queries, const KnnOptions& options, double* distances, Id* ids,
           Workers workers) override {
    constexpr size_t kBrief = 32;  // neighbours in all; in up to 3-D they take microseconds
    const auto search = [&](const Tree& t) {
      pkd::knn(t, queries, options, distances, ids, workers);
    };
    const bool brief = dims() <= 3 && options.k <= kBrief &&
                       row_count(queries) * options.k <= kBrief && !options.mask &&
                       options.strategy == Strategy::kAuto;
    brief ? tree_.read_briefly(search) : tree_.read(search);
  }
  KnnResult knn_self(const KnnOptions& options, Workers workers) override {
    return tree_.read([&](const Tree& t) { return pkd::knn_self(t, options, workers); });
  }
  Hits query_radius(const AnyRows& queries, const RadiusOptions& options,
                    Workers workers) override {
    return tree_.read(
        [&](const Tree& t) { return pkd::query_radius(t, queries, options, workers); });
  }
  Buffer<int64_t> count_radius(const AnyRows& queries, const RadiusOptions& options,
                               Workers workers) override {
    return tree_.read(
        [&](const Tree& t) { return pkd::count_radius(t, queries, options, workers); });
  }
  Hits query_box(Boxes boxes, Workers workers) override {
    return tree_.read([&](const Tree& t) { return pkd::query_box(t, boxes, workers); });
  }
  Buffer<int64_t> count_box(Boxes boxes, Workers workers) override {
    return tree_.read([&](const Tree& t) { return pkd::count_box(t, boxes, workers); });
  }
  Buffer<double> log_kernel_sums(const AnyRows& queries, const DensityOptions& options,
                                 Workers workers) override {
    return tree_.read(
        [&](const Tree& t) { return pkd::log_kernel_sums(t, queries, options, workers); });
  }
  Buffer<double> node_weights(std::span<const double> weights) override {
    return tree_.read([&](const Tree& t) { return pkd::node_weights(t, weights); });
  }

  Pairs find_pairs(TreeEngine& first, TreeEngine& second, const PairOptions& options,
                   Workers workers) override {
    const auto brief = [](const Tree& a, const Tree& b) {
      constexpr double kFewCoordinates = 4096;  // a few microseconds
      return double(a.size() + 1) * double(b.size() + 1) * double(a.dims()) <= kFewCoordinates;
    };
    return of(first).read_with(of(second), brief, [&](const Tree& a, const Tree& b) {
      return pkd::find_pairs(a, b, options, workers);
    });
  }
  Buffer<int64_t> count_pairs(TreeEngine& first, TreeEngine& second, std::span<const double> radii,
                              double p, Workers workers) override {
    return of(first).read_with(of(second), [&](const Tree& a, const Tree& b) {
      return pkd::count_pairs(a, b, radii, p, workers);
    });
  }
  Buffer<double> weigh_pairs(TreeEngine& first, TreeEngine& second, std::span<const double> radii,
                             double p, Weights of_first, Weights of_second,
                             Workers workers) override {
    return of(first).read_with(of(second), [&](const Tree& a, const Tree& b) {
      return pkd::weigh_pairs(a, b, radii, p, of_first, of_second, workers);
    });
  }

 private:
  // The CPU leads only if neither tree is on a machine.
  static Guarded<Tree>& of(TreeEngine& engine) { return static_cast<CpuTree&>(engine).tree_; }

  // Copies that can be read without waiting for the lock.
  void publish(const Tree& tree) noexcept {
    issued_.store(tree.issued(), std::memory_order_release);
    size_.store(tree.size(), std::memory_order_release);
    version_.store(tree.version(), std::memory_order_release);
  }

  // An update that throws has changed none of them.
  template <class F>
  size_t update(const F& f) {
    return tree_.write([&](Tree& t) {
      const auto result = size_t(f(t));
      publish(t);
      return result;
    });
  }

  Guarded<Tree> tree_;
  std::atomic<size_t> size_;
  std::atomic<Id> issued_;
  std::atomic<uint64_t> version_;
};

// It never changes, so it needs no lock.
class CpuRTree final : public BoxEngine {
 public:
  CpuRTree(Boxes boxes, bool allow_empty, Workers workers)
      : BoxEngine(boxes.dims), tree_(boxes, allow_empty, workers) {}

  size_t size() override { return tree_.size(); }
  Hits query_box(Boxes boxes, Workers workers) override {
    return without_gil([&] { return pkd::query_box(tree_, boxes, workers); });
  }
  Buffer<int64_t> count_box(Boxes boxes, Workers workers) override {
    return without_gil([&] { return pkd::count_box(tree_, boxes, workers); });
  }
  void knn(const AnyRows& queries, const KnnOptions& options, double* distances, Id* ids,
           Workers workers) override {
    without_gil([&] {
      pkd::knn(tree_, WideRows(queries), options, distances, ids, workers);
      return 0;
    });
  }
  Hits query_radius(const AnyRows& queries, const RadiusOptions& options,
                    Workers workers) override {
    return without_gil(
        [&] { return pkd::query_radius(tree_, WideRows(queries), options, workers); });
  }
  Buffer<uint64_t> image(Workers /*workers*/) override {
    return without_gil([&] { return write_image(tree_); });
  }

 private:
  RTree tree_;
};

}  // namespace

std::unique_ptr<TreeEngine> cpu_tree(const AnyRows& points, const Settings& settings,
                                     Workers workers) {
  return without_gil([&] {
    return std::make_unique<CpuTree>(dims_of(points), settings, points, settings, workers);
  });
}

std::unique_ptr<TreeEngine> load_tree(const Array<uint8_t>& image, bool in_place, Workers workers) {
  const std::span<const uint8_t> bytes = as_span(image);
  const std::shared_ptr<void> owner = share(image);
  return without_gil([&] {
    StoredTree stored = read_image(bytes, owner);
    if (!in_place) stored.storage = stored.storage.copy(stored.storage.single(), workers);
    const size_t dims = stored.storage.dims();
    return std::make_unique<CpuTree>(dims, stored.settings, std::move(stored.storage),
                                     stored.settings, stored.issued, stored.points_rebuilt);
  });
}

std::unique_ptr<BoxEngine> cpu_rtree(Boxes boxes, bool allow_empty, Workers workers) {
  return without_gil([&] { return std::make_unique<CpuRTree>(boxes, allow_empty, workers); });
}

}  // namespace pkd::python
