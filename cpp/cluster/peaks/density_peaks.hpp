// Density peak clustering (Rodriguez and Laio), in the steps of the PIM-kd-tree paper's
// section 6.1.
#pragma once

#include "base/parallel.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// A point ranks higher than another if it is denser, or as dense with a lower id.
struct DecisionGraph {
  Buffer<int64_t> density;  // the points within d_cut, itself included
  Buffer<Id> parent;        // the nearest point that ranks higher; -1 for the top point
  Buffer<double> delta;     // the distance to it
};

// Throws unless a point's row and its rank fit in one word together.
void require_rankable(size_t n);

// `period` is as in a tree's Settings.
DecisionGraph decision_graph(const AnyRows& points, double d_cut, const std::vector<double>& period,
                             Workers workers);

// The points within d_cut of each point of a tree that has never been updated.
Buffer<int64_t> densities(const class Tree& tree, double d_cut, Workers workers);

// Each point's rank, from 0 for the top point.
Buffer<uint32_t> rank_by_density(std::span<const int64_t> density, size_t threads);

// The two ways to choose centres, ascending, among the points that have at least `min_density`:
// those farther than `min_delta` from their parents, or those with the `count` greatest products of
// density and delta. Ties go to the lowest id.
Buffer<Id> centers_beyond(std::span<const int64_t> density, std::span<const double> delta,
                          double min_density, double min_delta, Workers workers);
Buffer<Id> best_centers(std::span<const int64_t> density, std::span<const double> delta,
                        double min_density, size_t count, Workers workers);

// The connected components left when each centre is cut from its parent: centres[i] gives label i.
// Points with a density below `min_density`, or with no centre above them, are noise.
Buffer<Id> label_peaks(std::span<const Id> parent, std::span<const int64_t> density,
                       std::span<const Id> centers, double min_density, Workers workers);

}  // namespace pkd
