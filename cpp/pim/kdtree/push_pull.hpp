// Push-pull search (section 3.4 of the PIM-kd-tree paper). A task is normally pushed to the master
// of its node. A node that too many tasks want is pulled instead, and they run on the host.
//
// The paper judges each node alone. Several nodes just under its threshold can still overload one
// module, so the most wanted nodes of such a module are pulled too.
#pragma once

#include "pim/kdtree/records.hpp"

namespace pkd::pim {

// Set on a handle in a reply when every module has that node, so that any can take the next step.
inline constexpr Word kAnywhere = Word{1} << 60;
// Set when a task needs all of a heavy leaf, and the host has just its start.
inline constexpr Word kWhole = Word{1} << 59;

struct Task {
  size_t query;
  Word node;              // a handle, perhaps with one of those flags
  Handle from = kNoNode;  // for a step up: the child that has been searched
};

using Tasks = CheckedVector<Task>;

// The handle as a module should report it.
inline Word reported(const Store& store, const Shape& shape, Handle handle) {
  const WordSpan record = is_leaf(handle) ? WordSpan{} : store.find(handle);
  return record.data() && Inner::in(record).everywhere(shape) ? handle | kAnywhere : handle;
}

class PushPull {
 public:
  // `constants` open each inbox; the program then answers the tasks in order. A heavy leaf is
  // pulled with only its first `heavy_ids` ids.
  PushPull(Memory& memory, WordSpan shape, size_t points, Program program, Message constants,
           size_t heavy_ids = 0);

  // One round. ask() writes a task's operands, and hear() reads its answer.
  void step(const Tasks& tasks, FunctionRef<void(const Task&, Message&)> ask,
            FunctionRef<void(const Task&, Reader&)> hear);

  // A program starts with this, which serves the pulls. It returns false if there are no tasks.
  static bool serve_pulls(Module& module);

 private:
  [[nodiscard]] size_t most_words(Handle handle) const;
  using Demand = std::vector<std::pair<size_t, Handle>>;  // tasks for each node

  [[nodiscard]] Demand hot_nodes(const Tasks& tasks) const;
  std::vector<Handle> choose_pulls(const Tasks& tasks);
  std::vector<Word> choose_whole_leaves(const Tasks& tasks, size_t words) const;
  void forget_pulled();

  Memory& memory_;
  WordSpan shape_;
  size_t points_;  // in the tree
  size_t heavy_ids_;
  Program program_;
  Message constants_;
  Store pulled_;  // lasts for one call, or until it is full
  size_t pulled_words_ = 0;
  size_t next_module_ = 0;
};

}  // namespace pkd::pim
