// The PIM-kd-tree. Between calls the host keeps only an Anchor: every node and point is on the
// modules. Its members mirror those of the shared-memory Tree, and give the same answers.
#pragma once

#include "kdtree/inspect.hpp"
#include "pim/kdtree/module_search.hpp"
#include "pim/kdtree/replicas.hpp"
#include "pim/machine/found_hits.hpp"
#include "search/knn/knn.hpp"
#include "search/range/radius.hpp"

namespace pkd::pim {

class KdTree {
 public:
  static constexpr size_t kLeafSize = 32;  // the Pkd-tree paper's

  // `priorities` makes a static priority-search tree with those ids, each a rank and then a row in
  // 32 bits apiece.
  KdTree(std::shared_ptr<Machine> machine, Rows<double> points, const Settings& settings,
         Workers workers, std::span<const Id> priorities = {});

  [[nodiscard]] const Shape& shape() const {
    return *reinterpret_cast<const Shape*>(shape_.data());
  }
  [[nodiscard]] size_t dims() const { return shape().dims; }
  [[nodiscard]] size_t size() const { return anchor_.size; }
  [[nodiscard]] Id issued() const { return anchor_.issued; }
  [[nodiscard]] uint64_t version() const { return anchor_.version; }
  void set_workers(Workers workers) { memory_.workers = workers; }

  Id insert(Rows<double> points);
  size_t erase(std::span<const Id> ids);
  void move(std::span<const Id> ids, Rows<double> points);
  void erase_points(Rows<double> points, Deliver deliver);
  void erase_box(Box box, bool outside, Deliver deliver);
  Buffer<double> points(std::span<const Id> ids);
  // Every live point, sent by the modules.
  Points download();

  Buffer<Id> leaf_search(Rows<double> queries);
  // In a priority-search tree, query i finds only ids below ceilings[i]. They come back with their
  // halves swapped, so that ties go to the lowest row.
  KnnResult knn(Rows<double> queries, const KnnOptions& options, std::span<const Id> ceilings = {});
  KnnResult knn_self(const KnnOptions& options);
  Hits query_radius(Rows<double> queries, const RadiusOptions& options);
  Buffer<int64_t> count_radius(Rows<double> queries, const RadiusOptions& options);
  Hits query_box(Boxes boxes);
  Buffer<int64_t> count_box(Boxes boxes);

  // These look straight into the modules' memories, and are not counted.
  [[nodiscard]] Points inspect_points() const;
  [[nodiscard]] Stats stats() const;
  // How many inner nodes each group has.
  [[nodiscard]] std::vector<size_t> groups() const;
  // Also compares every replica with its master.
  void validate() const;

 private:
  struct Side {
    size_t size;
    Box box;
  };
  struct Found {
    Buffer<int64_t> counts;
    FoundHits hits;
  };

  [[nodiscard]] Word root_task() const {
    return anchor_.root | (anchor_.root_everywhere ? kAnywhere : 0);
  }
  [[nodiscard]] bool counts_are_exact() const {
    return anchor_.version == 0 || memory_.config().exact_counters;
  }
  BoxRef extent() { return {extent_.data(), &extent_[dims()]}; }
  PushPull start(Search search);
  Buffer<double> checked_queries(Rows<double> queries) const;
  // Whether these queries need a norm that rescales.
  [[nodiscard]] bool needs_rescaling(Norm norm, Rows<double> queries) const;
  void require_no_overflow(const Minkowski& metric, double bound, const double* query) const;
  // Each query's k nearest within limit(metric, row), a reduced distance; in order of query.
  std::vector<Hit> search_nearest(Rows<double> queries, size_t k, const SearchOptions& options,
                                  FunctionRef<double(const Minkowski&, size_t)> limit,
                                  std::span<const Id> ceilings);
  Found search_range(Search search, size_t queries, FunctionRef<void(size_t, Message&)> ask);
  Found search_balls(Rows<double> queries, const RadiusOptions& options, Search::Output output);
  // Of a heavy leaf, only the lowest `heavy_ids` are listed, unless that is 0.
  Found search_boxes(Boxes boxes, std::span<const double> period, Search::Output output,
                     size_t heavy_ids = 0);
  Hits list_boxes(Boxes boxes, std::span<const double> period, size_t heavy_ids = 0);
  // The live points among these ids, as tagged rows.
  Message locate(std::span<const Id> ids, bool remove);
  template <class F>
  void for_each_master(const F& f) const;
  [[nodiscard]] WordSpan master(Handle handle) const {
    return memory_.inspect(master_of(handle)).find(handle);
  }
  void validate_leaf(Handle handle) const;
  void validate_inner(Handle handle, const Side* sides) const;

  Memory memory_;
  Message shape_;
  Anchor anchor_;
  std::vector<double> extent_;  // a box around every point ever held, to rule out overflow
  Magnitudes magnitudes_;       // of those points, to rule out underflow
};

}  // namespace pkd::pim
