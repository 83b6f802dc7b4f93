// What a tree can do, wherever it is: in shared memory, or on a PIM machine.
//
// A call that only the CPU has is no member. Its binding asks for tree(), and calls the engine.
#pragma once

#include <memory>
#include <stdexcept>
#include <string>

#include "geometry/coordinate_checks.hpp"
#include "kdtree/inspect.hpp"
#include "kdtree/serialize.hpp"
#include "pim/kdtree/tree.hpp"
#include "rtree/rtree.hpp"

namespace pkd::python {

// Python sees a NotImplementedError.
struct Unsupported : std::runtime_error {
  explicit Unsupported(const std::string& what)
      : std::runtime_error("the PIM backend does not support " + what) {}
};

struct Counts {
  size_t size;
  Id issued;
  uint64_t version;
};

// What a kd-tree and an R-tree have in common.
class BoxIndex {
 public:
  virtual ~BoxIndex() = default;

  [[nodiscard]] virtual size_t dims() const = 0;
  [[nodiscard]] virtual Counts counts() const = 0;
  // Whether a call for a few points takes only microseconds.
  [[nodiscard]] virtual bool is_quick() const { return false; }

  [[nodiscard]] virtual Hits query_box(Boxes boxes, Workers workers) const = 0;
  [[nodiscard]] virtual Buffer<int64_t> count_box(Boxes boxes, Workers workers) const = 0;
};

class RTreeIndex : public BoxIndex {
 public:
  // On a machine, this throws Unsupported for `what`.
  [[nodiscard]] virtual const RTree& tree(const char* what) const { throw Unsupported(what); }
};

// The members mean what those of Tree, and the engine's searches of the same names, do.
class Index : public BoxIndex {
 public:
  explicit Index(Settings settings) : settings_(std::move(settings)) {}

  [[nodiscard]] const Settings& settings() const { return settings_; }
  // On a machine, this throws Unsupported for `what`.
  [[nodiscard]] virtual const Tree& tree(const char* what) const { throw Unsupported(what); }
  [[nodiscard]] virtual pim::KdTree& on_modules(Workers /*workers*/) const {
    throw std::invalid_argument("the tree is not on a machine");
  }

  virtual void knn(const AnyRows& queries, const KnnOptions& options, double* distances, Id* ids,
                   Workers workers) const = 0;
  [[nodiscard]] virtual KnnResult knn_self(const KnnOptions& options, Workers workers) const = 0;
  [[nodiscard]] virtual Hits query_radius(const AnyRows& queries, const RadiusOptions& options,
                                          Workers workers) const = 0;
  [[nodiscard]] virtual Buffer<int64_t> count_radius(const AnyRows& queries,
                                                     const RadiusOptions& options,
                                                     Workers workers) const = 0;
  [[nodiscard]] virtual Buffer<double> points(std::span<const Id> ids, Workers workers) const = 0;
  [[nodiscard]] virtual Points live_points(Workers workers) const = 0;

  virtual Id insert(Rows<double> points, Workers workers) = 0;
  virtual size_t erase(std::span<const Id> ids, Workers workers) = 0;
  virtual void move(std::span<const Id> ids, Rows<double> points, Workers workers) = 0;
  virtual void erase_points(Rows<double> points, Workers workers, Deliver deliver) = 0;
  virtual void erase_box(Box box, bool outside, Workers workers, Deliver deliver) = 0;

  // These cost a machine nothing.
  [[nodiscard]] virtual Buffer<Id> ids() const = 0;
  [[nodiscard]] virtual Buffer<double> data() const = 0;
  virtual void enclose(BoxRef box) const = 0;  // the live points
  [[nodiscard]] virtual Stats stats() const = 0;
  virtual void validate() const = 0;

 private:
  Settings settings_;
};

class Device;

// With a null device, these build in shared memory.
std::unique_ptr<Index> build_index(const AnyRows& points, const Settings& settings, Device* device,
                                   Workers workers);
std::unique_ptr<RTreeIndex> build_index(Boxes boxes, bool allow_empty, Device* device,
                                        Workers workers);
std::unique_ptr<Index> cpu_index(StoredTree tree);
// A mapped tree keeps `owner`.
std::unique_ptr<Index> load_index(std::span<const uint8_t> image, std::shared_ptr<void> owner,
                                  bool mapped, Workers workers);

}  // namespace pkd::python
