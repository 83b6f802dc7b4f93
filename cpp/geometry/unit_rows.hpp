// Points as unit vectors. A stored tree finds its own points at distance 0 only if a query is
// converted to the same bits, so the rounding of these functions must never change.
#pragma once

#include "base/parallel.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// Each finite row divided by its length, for the cosine distance. A row of zeros stays one.
Buffer<double> unit_rows(const AnyRows& rows, Workers workers);

enum class AngleUnit : uint8_t { kRadians, kDegrees };

// Finite latitudes and longitudes. Each is a column, whose stride is 0 if one value serves for all.
struct Places {
  AnyRows lat;
  AnyRows lon;
  size_t size;
  AngleUnit unit;

  // Writes a row (x, y, z) for some of them. In degrees, right angles are exact, so that a pole, or
  // 180 and -180, is one point; and a latitude beyond a pole is that pole.
  void to_vectors(size_t begin, size_t end, double* out) const;
};

Buffer<double> unit_vectors(const Places& places, Workers workers);

}  // namespace pkd
