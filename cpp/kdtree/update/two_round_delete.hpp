// Two-round batch deletion (section 4.2 of the Pkd-tree paper). The first round finds the points
// and removes them, which gives every subtree's true size. The second rebuilds what is unbalanced.
#pragma once

#include "kdtree/update/transaction.hpp"

namespace pkd {

class TwoRoundDelete : public Transaction {
 public:
  using Transaction::Transaction;
  virtual ~TwoRoundDelete() = default;

  // Adds the slots of a leaf that are to go, ascending.
  using Pick = FunctionRef<void(const Visit&, std::vector<size_t>&)>;

  using Peek = FunctionRef<void(const Visit&)>;

  // descend(trail) completes a branch of the route. `pick` finds a leaf's ids in cache; or, if
  // there is a `peek`, whatever that has asked for after reading the leaf's first column.
  void run(Route& route, size_t threads, FunctionRef<void(Trail&)> descend, Pick pick,
           const Peek* peek = nullptr);

  // Calls f with runs of the removed ids.
  void for_each_removed(FunctionRef<void(std::span<const Id>)> f);

 protected:
  // A move changes these: not every point that it picks goes.
  virtual void start(size_t /*threads*/) {}
  virtual void prefetch_picked(const Node& node, std::span<const size_t> slots) const;
  // Returns how many points have gone.
  virtual size_t take_picked(Node& node, std::span<size_t> slots, Journal& journal);

 private:
  struct Lane {
    std::vector<size_t> slots;
    std::vector<Id> removed;
  };

  void remove_from_leaves(Trail& trail, Journal& journal, Pick pick, const Peek* peek);
  void remove_from_leaf(Node& node, std::span<const size_t> slots, const Id* ids) const noexcept;

  size_t lane_count_ = 0;
  PerThread<Lane> lanes_;
};

}  // namespace pkd
