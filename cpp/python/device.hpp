// A PIM machine as Python shares it: one call at a time, each of which starts a new `last`.
#pragma once

#include <mutex>

#include "pim/machine/transport.hpp"
#include "python/engine.hpp"
#include "python/gil.hpp"

namespace pkd::python {

// Raises NotImplementedError.
[[noreturn]] void unsupported(const char* what);

class Device {
 public:
  explicit Device(const pim::Config& config) : machine(std::make_shared<pim::Machine>(config)) {}

  // A call whose cost is counted. One that `continues` the latest adds to its cost.
  template <class F>
  auto call(const F& f, bool continues = false) {
    return without_gil([&] {
      const std::scoped_lock lock(mutex_);
      if (!continues) machine->ledger.start_call();
      return f();
    });
  }

  // A look that costs nothing. A signal handler may take one during a call.
  template <class F>
  auto look(const F& f) {
    const GilReleased release;
    const std::scoped_lock lock(mutex_);
    return f();
  }

  const std::shared_ptr<pim::Machine> machine;

 private:
  std::recursive_mutex mutex_;
};

using DevicePtr = std::shared_ptr<Device>;

std::unique_ptr<TreeEngine> pim_tree(const DevicePtr& device, const AnyRows& points,
                                     const Settings& settings, Workers workers);
std::unique_ptr<BoxEngine> pim_rtree(const DevicePtr& device, Boxes boxes, bool allow_empty,
                                     Workers workers);
// For these, the tree must be on a machine.
std::vector<size_t> groups(TreeEngine& tree);
Buffer<Id> leaf_search(TreeEngine& tree, const AnyRows& queries, Workers workers);

}  // namespace pkd::python
