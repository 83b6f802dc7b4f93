// Checks on every coordinate of a batch. They run here because NumPy would take as long to make
// them as the tree takes to build.
#pragma once

#include <span>

#include "base/parallel.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// Each throws std::invalid_argument with `name` and the first bad row. Rows are untagged.
void require_finite(const AnyRows& rows, const char* name, Workers workers);
void require_in_period(const AnyRows& rows, std::span<const double> period, const char* name,
                       Workers workers = {1});

}  // namespace pkd
