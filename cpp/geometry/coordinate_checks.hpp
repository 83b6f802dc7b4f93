// Checks on every coordinate of a batch. They run here because NumPy would take as long to make
// them as the tree takes to build.
#pragma once

#include <span>

#include "base/parallel.hpp"
#include "geometry/box.hpp"
#include "geometry/magnitudes.hpp"
#include "geometry/wide_rows.hpp"

namespace pkd {

// NaN is passed over.
Magnitudes magnitudes_of(const AnyRows& rows, Workers workers = {1});

// Each throws std::invalid_argument with `name` and the first bad row. Rows are untagged.
// With `allow_empty`, a row of nothing but NaN, which is an empty geometry, passes.
Magnitudes require_finite(const AnyRows& rows, const char* name, Workers workers,
                          bool allow_empty = false);
void require_in_period(const AnyRows& rows, std::span<const double> period, const char* name,
                       Workers workers = {1});

// Query boxes as float64, from as many low corners as high ones. A NaN is refused. But with
// `allow_empty`, a box of nothing but NaN, which is an empty geometry, becomes the empty box.
class QueryBoxes {
 public:
  QueryBoxes(const AnyRows& lo, const AnyRows& hi, bool allow_empty, Workers workers);

  operator Boxes() const { return boxes_; }

 private:
  WideRows lo_;
  WideRows hi_;
  Buffer<double> replaced_;  // both corners of every box, if some were empty
  Boxes boxes_;
};

}  // namespace pkd
