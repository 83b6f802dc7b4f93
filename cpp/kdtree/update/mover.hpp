// The first half of a move: a deletion that rewrites in place each point that stays in its cell,
// and removes only the others.
#pragma once

#include "kdtree/update/two_round_delete.hpp"

namespace pkd {

// Where each moved point goes.
class Destinations {
 public:
  // Throws if an id is repeated.
  Destinations(std::span<const Id> ids, Rows<double> points, Workers workers);

  [[nodiscard]] const IdSet& ids() const { return ids_; }
  // Whether the ids count up one by one.
  [[nodiscard]] bool consecutive() const { return first_ >= 0; }

  // Finds the point of one of those ids. A copy of it stays in registers.
  struct View {
    const double* points;
    size_t dims;
    Id first;
    const IdSet& ids;
    const size_t* rows;

    PKD_INLINE const double* operator()(Id id) const {
      return points + dims * (first >= 0 ? size_t(id - first)
                              : rows     ? rows[ids.rank(id)]
                                         : ids.rank(id));
    }
  };
  [[nodiscard]] View view() const {
    return {points_.data, points_.dims, first_, ids_, rows_.data()};
  }

 private:
  IdSet ids_;
  Rows<double> points_;
  Id first_ = -1;
  Buffer<size_t> rows_;  // by rank; empty if the ids ascend
};

class Mover final : public TwoRoundDelete {
 public:
  Mover(const Storage& storage, Balance balance, const Destinations& destinations, Workers workers)
      : TwoRoundDelete(storage, balance, workers), destinations_(destinations) {
    refits_every_visit_ = true;
  }
  ~Mover() override;

  // How many of the points were there.
  [[nodiscard]] size_t found();
  // Those that must be inserted again, as tagged rows.
  [[nodiscard]] Buffer<double> leavers();

 private:
  // What a leaf held. The insertion that follows overwrites the points past its end.
  struct Record {
    Node* node;
    size_t size;
    size_t picked;
    size_t left;
    const uint64_t* words;  // the picked points, then the slot and id of each that left
  };
  struct Lane {
    std::vector<Record> records;
    std::vector<Buffer<uint64_t>> pages;
    size_t used = 0;  // of the last page
    std::vector<double> leavers;
    std::vector<double> cell;
  };

  void start(size_t threads) override;
  void prefetch_picked(const Node& node, std::span<const size_t> slots) const override;
  size_t take_picked(Node& node, std::span<size_t> slots, Journal& journal) override;
  template <class T, class Dims>
  size_t rewrite(Node& node, std::span<size_t> slots, Lane& lane, Dims dims);
  template <class T>
  void restore(const Record& record) const noexcept;
  uint64_t* room_in(Lane& lane, size_t words) const;
  void find_cell(const Node& leaf, BoxRef cell) const;

  const Destinations& destinations_;
  size_t threads_ = 0;
  PerThread<Lane> lanes_;
};

}  // namespace pkd
