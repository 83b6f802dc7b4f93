// All that decides which pairs a neighbour list has, as a copy that its caller cannot change.
//
// A pair (i, j, shift) has the vector other[j] - points[i] + shift @ cell, summed in that order,
// and the length of that vector decides whether it is listed. So (j, i, -shift) gets the same
// distance to the last bit, and the answer does not depend on how the pair was found.
#pragma once

#include "base/parallel.hpp"
#include "search/neighbor_list/lattice.hpp"

namespace pkd {

struct NeighborOptions {
  double cutoff = 0;
  std::span<const double> radii{};  // if not empty, a pair's cutoff is the sum of its two
  // As for Lattice. With a batch, either may instead hold one for each of `systems`.
  std::span<const double> cell{};
  std::span<const bool> periodic{};
  std::optional<AnyRows> other{};              // the points that j indexes, if they differ
  std::optional<std::span<const Id>> batch{};  // the system of each point
  size_t systems = SIZE_MAX;                   // above every number in the batch
  bool half = false;  // only j > i, or j = i under a shift whose first non-zero number is positive
  bool sort = false;  // by j and then shift, as well as by i
  double skin = 0;
};

// Points that can be each other's neighbours.
struct System {
  size_t number;  // in the batch
  size_t first;   // the row of its first point
  Rows<double> points;
  Rows<double> other;  // the same points, unless there are two sets
  std::span<const double> radii;
  std::span<const double> cell;
  std::span<const bool> periodic;
};

class Geometry {
 public:
  // Throws std::invalid_argument for a bad coordinate, radius or batch.
  Geometry(const AnyRows& points, const NeighborOptions& options, Workers workers);

  [[nodiscard]] Rows<double> points() const {
    return {points_.data(), points_.size() / dims, dims};
  }
  [[nodiscard]] Rows<double> other() const {
    return has_two_sets ? Rows<double>{other_.data(), other_.size() / dims, dims} : points();
  }
  // Of those that are not empty.
  [[nodiscard]] size_t systems() const { return starts_.size() - 1; }
  [[nodiscard]] System system(size_t at) const;
  // The least and the greatest. One cutoff for all is a radius of half that.
  [[nodiscard]] std::pair<double, double> range_of_radii(const System& system) const;
  // Null in open space.
  [[nodiscard]] const double* cell_of(size_t point) const {
    return cells_.data() + (cells_.size() > dims * dims ? size_t(batch_[point]) * dims * dims : 0);
  }
  // Whether the two differ in nothing but their coordinates and cutoffs.
  [[nodiscard]] bool is_laid_out_like(const Geometry& other) const;

  size_t dims;
  double cutoff;
  bool half;
  bool has_two_sets;
  bool is_batch;

 private:
  Buffer<double> points_;
  Buffer<double> other_;
  Buffer<double> radii_;
  Buffer<double> cells_;
  Buffer<bool> periodic_;
  Buffer<Id> batch_;
  std::vector<size_t> starts_;  // of each system, and then the end of the last
};

// Coordinate `d` of a pair's vector. `cell` is null in open space.
template <class Dims, class GetShift>
PKD_INLINE double pair_vector(const double* from, const double* to, const double* cell, Dims dims,
                              const GetShift& shift, size_t d) {
  return cell ? to[d] - from[d] + translation(cell, dims, shift, d) : to[d] - from[d];
}

// The vector of each pair. Throws std::out_of_range if an index is not that of a point.
Buffer<double> pair_vectors(const Geometry& geometry, std::span<const Id> i, std::span<const Id> j,
                            std::span<const Shift> shifts, Workers workers);

}  // namespace pkd
