// What insertion and deletion share: running a route's branches in parallel, rebuilding what is
// unbalanced, and applying all of it or none.
#pragma once

#include "kdtree/update/undo_journal.hpp"

namespace pkd {

class Transaction {
 public:
  Transaction(const Storage& storage, Balance balance, Workers workers)
      : storage_(storage), balance_(balance), workers_(workers), last_(storage, balance, 0) {}
  Transaction(const Transaction&) = delete;
  // Undoes the update, unless it was committed.
  ~Transaction();

  // Returns how many points were rebuilt.
  size_t commit() noexcept;

 protected:
  using Step = FunctionRef<void(Trail&, Journal&)>;

  // For each branch and then for the top: edit() marks what must be rebuilt, that is rebuilt with
  // its rows of `added`, and finish() runs. A branch's `changed` is added to its parent's.
  void apply(Route& route, size_t threads, const Batch* added, Step edit, Step finish);

  // The first half of an undo, unless this was committed; returns whether it was not.
  bool undo_rebuilds() noexcept;

  const Storage& storage_;
  Balance balance_;

 private:
  template <class F>
  void for_each_journal(const F& f);

  Workers workers_;
  size_t threads_ = 0;
  size_t rebuild_threads_ = 1;
  PerThread<Journal> journals_;
  Journal last_;  // for what follows the parallel part
  bool committed_ = false;
};

}  // namespace pkd
