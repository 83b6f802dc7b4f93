// Points as unit vectors. A stored tree finds its own points at distance 0 only if a query is
// converted to the same bits, so the rounding of these functions must never change.
#pragma once

#include "base/parallel.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// Each finite row divided by its length, for the cosine distance. A row of zeros stays one.
Buffer<double> unit_rows(const AnyRows& rows, Workers workers);

enum class AngleUnit : uint8_t { kRadians, kDegrees };

// A row (x, y, z) for each finite row (latitude, longitude). In degrees, right angles are exact, so
// that a pole, or 180 and -180, is one point; and a latitude beyond a pole is that pole.
Buffer<double> unit_vectors(const AnyRows& places, AngleUnit unit, Workers workers);

}  // namespace pkd
