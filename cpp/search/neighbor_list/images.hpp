// Each point's image in the reduced cell, which is its *home*, and its other periodic images that
// lie near that cell. A search in open space among these, from each home, meets every pair.
#pragma once

#include "search/neighbor_list/geometry.hpp"

namespace pkd {

// How far the distance between two images may be from that of the pair that they stand for.
double bound_rounding(const System& system, const Lattice& lattice, double cutoff, Workers workers);

// Throws if the images of so many points cannot fit in memory, or rounding would confuse them.
void require_usable_images(size_t points, const Lattice& lattice, double cutoff, double rounding,
                           size_t dims);

// The fractional coordinates at which the cell of the homes begins.
std::vector<double> place_cell(Rows<double> points, const Lattice& lattice, Workers workers);

// Images are in order of point, and then of shift. So sorting them by number sorts a neighbour
// list, and of a pair and its mirror just one leads to an image after the home.
struct Images {
  // Makes every image that can be within `reach` of a home. Without one it makes only the homes.
  Images(Rows<double> points, const Lattice& lattice, std::span<const double> corner,
         std::optional<double> reach, Workers workers);

  [[nodiscard]] Rows<double> rows() const {
    return {positions.data(), positions.size() / dims, dims};
  }

  size_t dims;
  Buffer<double> positions;
  Buffer<Shift> labels;  // for each image: its shift, and then its point
  Buffer<Id> homes;      // for each point: the number of that image
};

}  // namespace pkd
