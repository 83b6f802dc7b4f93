// The one way in. Each method first offers the engine its arguments just as they came. If they are
// not all plain, the engine declines by returning None; Python then says what is wrong with them,
// or converts them and offers them again.
#pragma once

#include <pybind11/critical_section.h>

#include <cfloat>

#include "python/arrays.hpp"

namespace pkd::python {

inline constexpr size_t kMostAxes = 64;  // of a NumPy array
// The least p of a search by radius. Below 1 it is no norm, but boxes still bound it.
inline constexpr double kLeastPower = DBL_MIN;

// Rows, and the shape that they came in without its last axis.
struct Shaped {
  AnyRows rows;
  std::span<const py::ssize_t> shape;
};

// Reads arguments. Once one has been declined, what it returns means nothing.
class Arguments {
 public:
  [[nodiscard]] bool declined() const { return declined_; }
  void require(bool holds) { declined_ |= !holds; }

  // A contiguous float32 or float64 array whose last axis has `dims` entries; or one point of up to
  // kMostLoose of them, as a list, a tuple or a strided array. At most two of those.
  Shaped points(py::handle x, size_t dims);
  // The same as float64, and no more than 2-D.
  Shaped batch(py::handle x, size_t dims);

  // A float or an int, at least this large.
  double number(py::handle value, double least = -kInfinity);
  // An int of at least 1.
  size_t count(py::handle value);
  bool flag(py::handle value);
  Workers workers(py::handle value);
  // None, or a contiguous 1-D array of booleans.
  std::optional<std::span<const uint8_t>> mask(py::handle value);
  // A number, or a contiguous array of one for each query. None of them is NaN.
  std::span<const double> radii(py::handle value, const Shaped& queries);

  // A contiguous array of any shape.
  template <class T>
  std::span<const T> array(py::handle value) {
    const py::detail::PyArray_Proxy* found = plain_array<T>(value);
    require(found);
    if (!found) return {};
    return {reinterpret_cast<const T*>(found->data),
            element_count({found->dimensions, size_t(found->nd)})};
  }

 private:
  static constexpr size_t kMostLoose = 64;

  bool declined_ = false;
  size_t loose_count_ = 0;
  double loose_[2][kMostLoose];
  double radius_;
  Buffer<double> widened_[2];
};

}  // namespace pkd::python
