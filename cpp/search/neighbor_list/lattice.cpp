#include "search/neighbor_list/lattice.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <string>

#include "base/interrupt.hpp"

namespace pkd {
namespace {

double dot(const double* a, const double* b, size_t dims) {
  return std::inner_product(a, a + dims, b, 0.0);
}

double length(const double* a, size_t dims) { return std::sqrt(dot(a, a, dims)); }

void subtract(double* from, double times, const double* other, size_t dims) {
  for (size_t d = 0; d < dims; ++d) from[d] -= times * other[d];
}

}  // namespace

Lattice::Lattice(std::span<const double> cell, std::span<const bool> periodic, size_t dims)
    : cell_(cell), dims_(dims), rows_(size_t(std::ranges::count(periodic, true)) * kParts * dims) {
  basis_.reserve(periodic.size());
  for (size_t given = 0; given < periodic.size(); ++given) {
    if (!periodic[given]) continue;
    // The square of a length, or of its inverse, must be an ordinary float64.
    if (const double size = length(&cell[given * dims], dims); !(size > 1e-150 && size < 1e150)) {
      throw std::invalid_argument("vector " + std::to_string(given) +
                                  " of cell is periodic, so its length must be between 1e-150 and "
                                  "1e150, and not zero; use periodic=False for an open direction");
    }
    const size_t a = basis_.size();
    row(a, kShift)[given] = 1;
    basis_.push_back({row(a, kCoordinates), row(a, kShift), row(a, kDual), 0, 0, 0});
  }
  reduce();
  find_duals();
}

double Lattice::fraction(const double* point, size_t a) const {
  return dot(point, basis_[a].dual, dims_);
}

bool Lattice::moves_axis(size_t d) const {
  return std::ranges::any_of(basis_, [d](const Vector& v) { return v.coordinates[d] != 0; });
}

// The Gram-Schmidt coefficient.
double Lattice::projection(size_t a, size_t onto) {
  const double height = basis_[onto].height;
  return dot(row(a, kCoordinates), row(onto, kOrthogonal), dims_) / height / height;
}

// Computes a vector afresh from its shift, so that rounding does not pile up, and then the part of
// it that is orthogonal to those before it.
void Lattice::orthogonalize(size_t a) {
  Vector& vector = basis_[a];
  double* const orthogonal = row(a, kOrthogonal);
  vector.magnitude = 0;
  for (size_t d = 0; d < dims_; ++d) {
    orthogonal[d] = row(a, kCoordinates)[d] =
        translation(cell(), dims_, [&](size_t b) { return vector.shift[b]; }, d);
    if (vector.shift[d] != 0)
      vector.magnitude += std::fabs(vector.shift[d]) * length(&cell_[d * dims_], dims_);
  }
  for (size_t b = 0; b < a; ++b) subtract(orthogonal, projection(a, b), row(b, kOrthogonal), dims_);
  vector.height = length(orthogonal, dims_);
  if (!(vector.height > 16 * double(dims_) * kEpsilon * vector.magnitude)) {
    throw std::invalid_argument(
        "cell is singular: its periodic vectors are linearly dependent, to within rounding");
  }
}

// Takes whole multiples of the earlier vectors from this one. Returns whether that changed it.
bool Lattice::shorten(size_t a) {
  constexpr double kHalf = 0.51;  // a little more, so that rounding leaves a hexagonal cell alone
  bool changed = false;
  for (size_t b = a; b-- > 0;) {
    const double along = projection(a, b);
    if (std::fabs(along) <= kHalf) continue;
    subtract(row(a, kShift), std::round(along), row(b, kShift), dims_);
    subtract(row(a, kCoordinates), std::round(along), row(b, kCoordinates), dims_);
    changed = true;
  }
  if (std::any_of(row(a, kShift), row(a, kShift) + dims_,
                  [](double whole) { return std::fabs(whole) > kMaxShift; }))
    throw std::invalid_argument("cell is too slanted: its shifts would not fit in 32 bits");
  return changed;
}

// The algorithm of Lenstra, Lenstra and Lovász.
void Lattice::reduce() {
  // Lovász's condition: in the place before its own, a vector would have clearly less height.
  const auto worth_swapping = [&](size_t a) {
    constexpr double kClearlyLess = 0.9;
    const double before = basis_[a - 1].height;
    const double along = projection(a, a - 1) * before;
    return std::sqrt(basis_[a].height * basis_[a].height + along * along) < kClearlyLess * before;
  };
  // Rounding could keep the loop from ending. Any basis gives the right pairs, so it may just stop.
  size_t changes_left = 256 * basis_.size() * basis_.size();
  for (size_t a = 0; a < basis_.size();) {
    orthogonalize(a);
    const bool may_change = a > 0 && changes_left > 0;
    if (may_change && shorten(a)) {
      --changes_left;
    } else if (may_change && worth_swapping(a)) {
      Interrupt::check();
      std::swap_ranges(row(a, kShift), row(a, kShift) + dims_, row(a - 1, kShift));
      --changes_left;
      --a;
    } else {
      ++a;
    }
  }
}

// Back substitution, since the basis is triangular in its orthogonal parts.
void Lattice::find_duals() {
  for (size_t a = basis_.size(); a-- > 0;) {
    double* const dual = row(a, kDual);
    const double height = basis_[a].height;
    for (size_t d = 0; d < dims_; ++d) dual[d] = row(a, kOrthogonal)[d] / height / height;
    for (size_t b = a + 1; b < basis_.size(); ++b)
      subtract(dual, projection(b, a), row(b, kDual), dims_);
    basis_[a].thickness = 1 / length(dual, dims_);
  }
}

}  // namespace pkd
