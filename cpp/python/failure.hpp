// Which Python exception stands for one of the engine's, in the bindings and in Numba's code alike.
#pragma once

#include <pybind11/pybind11.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <new>
#include <stdexcept>

namespace pkd::python {

template <class... Kinds>
bool is_one_of(const std::exception& error) {
  return (... || dynamic_cast<const Kinds*>(&error));
}

struct Translation {
  bool (*applies)(const std::exception&);
  PyObject* type;
};

// This is the same mapping as pybind11's. The first that applies is taken.
inline auto translations() {
  return std::to_array<Translation>({
      {is_one_of<std::invalid_argument, std::domain_error, std::length_error, std::range_error>,
       PyExc_ValueError},
      {is_one_of<std::out_of_range>, PyExc_IndexError},
      {is_one_of<std::bad_alloc>, PyExc_MemoryError},
      {is_one_of<std::overflow_error>, PyExc_OverflowError},
      {[](const std::exception&) { return true; }, PyExc_RuntimeError},
  });
}

// A failure is -1 for the first translation, -2 for the second, and so on. It is negative, so that
// the C functions for Numba can return one in place of a result.
inline int64_t failure_of(const std::exception& error) {
  int64_t failure = -1;
  for (const Translation& translation : translations()) {
    if (translation.applies(error)) break;
    --failure;
  }
  return failure;
}

inline PyObject* exception_type(int64_t failure) {
  return translations()[size_t(-1 - failure)].type;
}

}  // namespace pkd::python
