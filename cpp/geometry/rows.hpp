// Points as rows, the form in which they arrive and pass through the sieve.
#pragma once

#include <limits>
#include <type_traits>
#include <variant>

#include "base/function_ref.hpp"
#include "base/id_set.hpp"
#include "base/simd.hpp"

namespace pkd {

// Far beyond where a tree helps; it keeps a node's size and axis in small fields.
inline constexpr size_t kMaxDims = size_t{1} << 20;

// A view. A row is `dims` coordinates, and in a tagged view its id after them; the rows of an
// untagged view have `ids`, or else count up from `first_id`.
template <class T>
struct Rows {
  using Value = T;

  const T* data = nullptr;
  size_t size = 0;
  size_t dims = 0;
  size_t stride = dims;
  Id first_id = 0;
  const Id* ids = nullptr;

  static constexpr size_t tagged_stride(size_t dims) { return dims + sizeof(Id) / sizeof(T); }
  static Rows tagged(const T* data, size_t size, size_t dims) {
    return {data, size, dims, tagged_stride(dims)};
  }

  static Rows tagged(const Buffer<T>& all, size_t dims) {
    return tagged(all.data(), all.size() / tagged_stride(dims), dims);
  }

  const T* operator[](size_t i) const { return data + i * stride; }
  [[nodiscard]] Id id(size_t i) const {
    return stride > dims ? simd::load_as<Id>((*this)[i] + dims) : ids ? ids[i] : first_id + Id(i);
  }
  [[nodiscard]] Rows slice(size_t begin, size_t end) const {
    return {(*this)[begin], end - begin,          dims,
            stride,         first_id + Id(begin), ids ? ids + begin : nullptr};
  }
};

// Rows that are computed whenever they are needed, since keeping them would take too much memory.
template <class T>
struct MadeRows {
  size_t size;
  size_t dims;
  FunctionRef<void(size_t begin, size_t end, T* out)> make;
};

// Points that own their memory.
struct Points {
  Buffer<Id> ids;  // ascending
  Buffer<double> rows;
};

inline bool fits_float32(double x) {
  return std::fabs(x) <= std::numeric_limits<float>::max() && double(float(x)) == x;
}

using AnyRows = std::variant<Rows<double>, Rows<float>>;

inline size_t row_count(const AnyRows& rows) {
  return std::visit([](const auto& typed) { return typed.size; }, rows);
}

inline size_t dims_of(const AnyRows& rows) {
  return std::visit([](const auto& typed) { return typed.dims; }, rows);
}

// Calls f with `dims` as a compile-time constant for 2 and 3, and as a plain number otherwise.
template <class F>
PKD_INLINE auto with_dims(size_t dims, const F& f) {
  if (dims == 2) return f(std::integral_constant<size_t, 2>{});
  if (dims == 3) return f(std::integral_constant<size_t, 3>{});
  return f(dims);
}

}  // namespace pkd
