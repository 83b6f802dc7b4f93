// The one interface behind which the shared-memory indexes and those on a PIM machine are bound.
// Each member is called with the GIL, and takes whatever lock its index needs.
#pragma once

#include "kdtree/inspect.hpp"
#include "python/arrays.hpp"
#include "search/knn/knn.hpp"
#include "search/pairs/count_pairs.hpp"
#include "search/pairs/find_pairs.hpp"
#include "search/range/kernel_density.hpp"
#include "search/range/radius.hpp"

namespace pkd::python {

// For the indexes that hold float64 alone.
class WideRows {
 public:
  explicit WideRows(const AnyRows& rows) {
    if (const auto* narrow = std::get_if<Rows<float>>(&rows)) {
      copy_ = widen(*narrow);
      rows_ = {copy_.data(), narrow->size, narrow->dims};
    } else {
      rows_ = std::get<Rows<double>>(rows);
    }
  }
  operator Rows<double>() const { return rows_; }

 private:
  Buffer<double> copy_;
  Rows<double> rows_;
};

class BoxEngine {
 public:
  explicit BoxEngine(size_t dims) : dims_(dims) {}
  BoxEngine(const BoxEngine&) = delete;
  virtual ~BoxEngine() = default;

  [[nodiscard]] size_t dims() const { return dims_; }
  virtual size_t size() = 0;
  virtual Id issued() { return Id(size()); }
  virtual Hits query_box(Boxes boxes, Workers workers) = 0;
  virtual Buffer<int64_t> count_box(Boxes boxes, Workers workers) = 0;
  virtual void knn(const AnyRows& queries, const KnnOptions& options, double* distances, Id* ids,
                   Workers workers) = 0;
  virtual Hits query_radius(const AnyRows& queries, const RadiusOptions& options,
                            Workers workers) = 0;
  virtual Buffer<uint64_t> image(Workers workers) = 0;

 private:
  size_t dims_;
};

class TreeEngine : public BoxEngine {
 public:
  TreeEngine(size_t dims, Settings settings) : BoxEngine(dims), settings_(std::move(settings)) {}

  [[nodiscard]] const Settings& settings() const { return settings_; }
  [[nodiscard]] virtual bool on_machine() const = 0;
  virtual uint64_t version() = 0;
  virtual Buffer<Id> ids() = 0;
  virtual Buffer<double> data() = 0;
  virtual Buffer<double> bounds() = 0;
  virtual Buffer<double> points(std::span<const Id> ids, Workers workers) = 0;
  virtual Points live_points(Workers workers) = 0;
  virtual Stats stats() = 0;
  virtual Outline outline(bool with_points) = 0;
  virtual void validate() = 0;

  virtual Id insert(Rows<double> points, Workers workers) = 0;
  virtual size_t erase(std::span<const Id> ids, Workers workers) = 0;
  virtual void move(std::span<const Id> ids, Rows<double> points, Workers workers) = 0;
  virtual void erase_points(Rows<double> points, Workers workers, Deliver deliver) = 0;
  virtual void erase_box(Box box, Workers workers, Deliver deliver) = 0;

  virtual KnnResult knn_self(const KnnOptions& options, Workers workers) = 0;
  virtual Buffer<int64_t> count_radius(const AnyRows& queries, const RadiusOptions& options,
                                       Workers workers) = 0;
  virtual Buffer<double> log_kernel_sums(const AnyRows& queries, const DensityOptions& options,
                                         Workers workers) = 0;
  virtual Buffer<double> node_weights(std::span<const double> weights) = 0;

  // Searches of `first` against `second`, of which this is one: see leader().
  virtual Pairs find_pairs(TreeEngine& first, TreeEngine& second, const PairOptions& options,
                           Workers workers) = 0;
  virtual Buffer<int64_t> count_pairs(TreeEngine& first, TreeEngine& second,
                                      std::span<const double> radii, double p, Workers workers) = 0;
  virtual Buffer<double> weigh_pairs(TreeEngine& first, TreeEngine& second,
                                     std::span<const double> radii, double p, Weights of_first,
                                     Weights of_second, Workers workers) = 0;

  // What Python's `data` returns, and the version of the tree that it shows.
  py::object known_data;
  uint64_t known_version = 0;

 private:
  Settings settings_;
};

// The engine that runs a search between two trees: one on a machine, if either is.
inline TreeEngine& leader(TreeEngine& first, TreeEngine& second) {
  return second.on_machine() ? second : first;
}

std::unique_ptr<TreeEngine> cpu_tree(const AnyRows& points, const Settings& settings,
                                     Workers workers);
std::unique_ptr<TreeEngine> load_tree(const Array<uint8_t>& image, bool in_place, Workers workers);
std::unique_ptr<BoxEngine> cpu_rtree(Boxes boxes, bool allow_empty, Workers workers);

}  // namespace pkd::python
