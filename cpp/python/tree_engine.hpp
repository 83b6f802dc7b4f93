// The kd-tree that Python holds: in shared memory behind a lock, or on a PIM machine.
//
// A binding says what a call does on each, or asks for cpu() if only that has it. Every member is
// called with the GIL, and releases it to wait and to work.
#pragma once

#include "kdtree/tree.hpp"
#include "pim/kdtree/tree.hpp"
#include "python/device.hpp"

namespace pkd::python {

class TreeEngine {
 public:
  // The arguments after the first two are those of a Tree.
  template <class... Args>
  TreeEngine(size_t dims, Settings settings, Args&&... args)
      : dims_(dims), settings_(std::move(settings)) {
    cpu_.emplace(std::in_place, std::forward<Args>(args)...);
    publish(cpu_->unshared());
  }
  TreeEngine(OnMachine<pim::KdTree> tree, Settings settings)
      : dims_(tree.index->dims()), settings_(std::move(settings)), machine_(std::move(tree)) {}

  [[nodiscard]] size_t dims() const { return dims_; }
  [[nodiscard]] const Settings& settings() const { return settings_; }
  [[nodiscard]] bool on_machine() const { return !cpu_; }
  [[nodiscard]] size_t size() const {
    return cpu_ ? size_.load() : machine_.look(std::mem_fn(&pim::KdTree::size));
  }
  [[nodiscard]] Id issued() const {
    return cpu_ ? issued_.load() : machine_.look(std::mem_fn(&pim::KdTree::issued));
  }
  [[nodiscard]] uint64_t version() const {
    return cpu_ ? version_.load() : machine_.look(std::mem_fn(&pim::KdTree::version));
  }

  // On a machine, this raises NotImplementedError, naming `what`.
  [[nodiscard]] const Guarded<Tree>& cpu(const char* what = "this call") const {
    if (!cpu_) unsupported(what);
    return *cpu_;
  }
  [[nodiscard]] OnMachine<pim::KdTree>& machine() {
    if (cpu_) throw py::type_error("the tree is not on a machine");
    return machine_;
  }

  template <class OnCpu, class OnModules>
  auto read(Workers workers, const OnCpu& on_cpu, const OnModules& on_modules) {
    return cpu_ ? cpu_->read(on_cpu) : machine_.call(workers, on_modules);
  }

  // The same for a look that costs a machine nothing.
  template <class OnCpu, class OnModules>
  auto inspect(const OnCpu& on_cpu, const OnModules& on_modules) const {
    return cpu_ ? cpu_->read(on_cpu) : machine_.look(on_modules);
  }

  template <class OnCpu, class OnModules>
  void update(Workers workers, const OnCpu& on_cpu, const OnModules& on_modules) {
    if (!cpu_) return machine_.call(workers, on_modules);
    cpu_->write([&](Tree& tree) {
      on_cpu(tree);
      publish(tree);  // an update that throws has changed none of it
    });
  }

  // Unlike the other updates, this may be called without the GIL. The tree must be on the CPU.
  template <class F>
  void update_from_compiled_code(const F& f) {
    cpu_->write_from_compiled_code([&](Tree& tree) {  // NOLINT(bugprone-unchecked-optional-access)
      f(tree);
      publish(tree);
    });
  }

 private:
  // These copies can be read without waiting for the lock.
  void publish(const Tree& tree) noexcept {
    issued_.store(tree.issued(), std::memory_order_release);
    size_.store(tree.size(), std::memory_order_release);
    version_.store(tree.version(), std::memory_order_release);
  }

  size_t dims_;
  Settings settings_;
  std::optional<Guarded<Tree>> cpu_;
  OnMachine<pim::KdTree> machine_;
  std::atomic<size_t> size_;
  std::atomic<Id> issued_;
  std::atomic<uint64_t> version_;
};

}  // namespace pkd::python
