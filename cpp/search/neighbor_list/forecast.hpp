// Refuses a neighbour list that cannot fit in memory, before any image is made.
#pragma once

#include "search/neighbor_list/geometry.hpp"

namespace pkd {

inline constexpr const char* kTooManyPairs = "the neighbour list of so long a cutoff";

// The bytes of a pair in the finished list.
constexpr size_t pair_bytes(size_t dims) { return 3 * sizeof(Id) + dims * sizeof(Shift); }

// Those of a candidate, with its likely share of a pair.
double bytes_per_candidate(size_t dims, double cutoff, double skin);

// Evenly spread points have as many neighbours as their density puts in a ball. However they lie in
// a periodic cell, they have at least those of a ball of half the radius (Blichfeldt's argument).
// This estimates the bytes of some systems by the first, and bounds them by the second.
class Forecast {
 public:
  // `cutoff` is the least that any of its pairs has.
  void add(const Geometry& geometry, const System& system, const Lattice& lattice, double cutoff,
           double skin, Workers workers);
  void require_room() const {
    if (least_ > 0 && !fits_in_memory(least_)) throw OutOfMemory(kTooManyPairs, likely_);
  }

 private:
  double likely_ = 0;
  double least_ = 0;
};

// Throws if the cells are so crowded that the lists of all the systems cannot fit.
void require_room_by_density(const Geometry& geometry, double skin, Workers workers);

}  // namespace pkd
