// Two-round batch deletion (section 4.2 of the Pkd-tree paper). The first round finds the points
// and removes them, which gives every subtree's true size. The second rebuilds what is unbalanced.
#pragma once

#include "kdtree/update/transaction.hpp"

namespace pkd {

class TwoRoundDelete : public Transaction {
 public:
  using Transaction::Transaction;

  // Adds the slots of a leaf that are to go, ascending.
  using Pick = FunctionRef<void(const Visit&, std::vector<size_t>&)>;

  // descend(trail) completes a branch of the route.
  void run(Route& route, size_t threads, FunctionRef<void(Trail&)> descend, Pick pick);

  // Calls f with runs of the removed ids.
  void for_each_removed(FunctionRef<void(std::span<const Id>)> f);

 private:
  struct Lane {
    std::vector<size_t> slots;
    std::vector<Id> removed;
  };

  void remove_from_leaves(Trail& trail, Journal& journal, Pick pick);
  void remove_from_leaf(Node& node, std::span<const size_t> slots, const Id* ids) const noexcept;
  void refit_and_mark(Trail& trail, Journal& journal) const;

  size_t lane_count_ = 0;
  PerThread<Lane> lanes_;
};

}  // namespace pkd
