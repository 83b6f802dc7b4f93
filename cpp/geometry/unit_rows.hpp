#pragma once

#include "base/parallel.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// Each finite row divided by its length, for the cosine distance. A row of zeros stays one.
Buffer<double> unit_rows(const AnyRows& rows, Workers workers);

}  // namespace pkd
