// The second half of a neighbour list: measures a system's candidates, and writes the pairs.
#pragma once

#include "search/neighbor_list/candidates.hpp"

namespace pkd {

struct PairColumns {
  Buffer<Id> i;
  Buffer<Id> j;
  Buffer<Shift> shifts;
  Buffer<double> distances;
};

class PairWriter {
 public:
  // Candidates in one task, which stay in the first-level cache between its steps.
  static constexpr size_t kPiece = 2048;

  // `wraps` is empty, or as wraps_if_still_valid() gives it.
  PairWriter(const Geometry& geometry, const System& system, const PairCandidates& candidates,
             std::span<const Shift> wraps, size_t threads);

  // Each returns how many pairs there are among the candidates of one piece.
  [[nodiscard]] size_t count(size_t piece) const;
  size_t write(size_t piece, const PairColumns& columns, size_t place) const;

 private:
  // Up to 3-D, all that is needed of an image, in one cache line. Missing axes are zero.
  struct Entry {
    double point[3];
    double shift[3];
    Shift label[4];
  };

  // Calls f(home's label, images, distances, count) with the pairs of each row in the piece.
  template <class F>
  void for_each_row(size_t piece, const F& f) const;
  // These keep the images within their cutoff, and return how many there are. The first is the
  // definition. The second gives the same bits, or declines.
  size_t measure_one_by_one(const Shift* home, std::span<const Id> images, Id* kept,
                            double* distances) const;
  std::optional<size_t> measure_in_vectors(const Shift* home, std::span<const Id> images, Id* kept,
                                           double* distances) const;

  size_t dims_;
  double cutoff_;
  System system_;
  const PairCandidates& candidates_;
  std::span<const Shift> homes_;
  std::span<const Shift> images_;
  Buffer<Shift> wrapped_[2];  // those two, if points have been moved by whole cells
  Buffer<Entry> table_;
  double cell_[3][3]{};
};

}  // namespace pkd
