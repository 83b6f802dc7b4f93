// The first half of a move of a few points: a deletion that rewrites in place each point that stays
// in its cell, and removes only the others.
#pragma once

#include "kdtree/update/destinations.hpp"
#include "kdtree/update/two_round_delete.hpp"

namespace pkd {

class RewriteInPlace final : public TwoRoundDelete {
 public:
  RewriteInPlace(const Storage& storage, Balance balance, const Destinations& destinations,
                 Workers workers)
      : TwoRoundDelete(storage, balance, workers), destinations_(destinations) {}
  ~RewriteInPlace() override;

  // How many of the points were there.
  [[nodiscard]] size_t found();
  // Those that must be inserted again, as tagged rows. They are in order of id, so that threads do
  // not shape the tree.
  [[nodiscard]] Buffer<double> leavers();

 private:
  // The insertion that follows overwrites what lies past a leaf's end, so an undo cannot find the
  // removed points there.
  struct Record {
    Node* leaf;
    Id id;
    size_t slot;
    bool left;
  };
  struct Lane {
    std::vector<Record> records;
    std::vector<double> origins;  // the old coordinates, a row for each record
  };

  void start(size_t threads) override;
  void prefetch_picked(const Node& node, std::span<const size_t> slots) const override;
  size_t take_picked(Node& node, std::span<size_t> slots, Journal& journal) override;
  void record(Lane& lane, Node& node, size_t slot, bool left) const noexcept;
  void write(const Node& node, size_t slot, const double* point) const noexcept;

  const Destinations& destinations_;
  size_t threads_ = 0;
  PerThread<Lane> lanes_;
};

}  // namespace pkd
