// Which Python exception stands for one of the engine's, in the bindings and in Numba's code alike.
#pragma once

#include <cstdint>
#include <exception>
#include <new>
#include <stdexcept>

namespace pkd::python {

// They are negative, so that the C functions for Numba can return one in place of a result.
enum Failure : int8_t {
  kValueError = -1,
  kIndexError = -2,
  kMemoryError = -3,
  kOverflowError = -4,
  kRuntimeError = -5,
};

// This is the same mapping as pybind11's.
inline Failure failure_of(const std::exception& error) {
  if (dynamic_cast<const std::invalid_argument*>(&error)) return kValueError;
  if (dynamic_cast<const std::domain_error*>(&error)) return kValueError;
  if (dynamic_cast<const std::length_error*>(&error)) return kValueError;
  if (dynamic_cast<const std::range_error*>(&error)) return kValueError;
  if (dynamic_cast<const std::out_of_range*>(&error)) return kIndexError;
  if (dynamic_cast<const std::bad_alloc*>(&error)) return kMemoryError;
  if (dynamic_cast<const std::overflow_error*>(&error)) return kOverflowError;
  return kRuntimeError;
}

}  // namespace pkd::python
