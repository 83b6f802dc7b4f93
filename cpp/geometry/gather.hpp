// Passes over rows that are chosen by id, which NumPy would make on one thread.
#pragma once

#include <cstring>
#include <limits>

#include "base/parallel_algorithms.hpp"
#include "geometry/rows.hpp"

namespace pkd {

// Copies the chosen rows of a table, each of `width` bytes.
inline void take_rows(const char* table, size_t width, std::span<const Id> chosen, char* out,
                      Workers workers) {
  parallel_each(chosen.size(), workers.threads(chosen.size(), kStreamGrain), [=](size_t i) {
    std::memcpy(out + i * width, table + size_t(chosen[i]) * width, width);
  });
}

// The squared distance from each query to each point in its row of `ids`, summed in the points' own
// type, as pykdtree does. An id that is no row of `points` is infinitely far.
template <class T>
void squared_distances(Rows<T> points, Rows<T> queries, std::span<const Id> ids, T* out) {
  parallel_each(ids.size(), Workers{}.threads(ids.size(), kStreamGrain), [=](size_t i) {
    out[i] = std::numeric_limits<T>::infinity();
    if (size_t(ids[i]) >= points.size) return;
    const T* query = queries[i / (ids.size() / queries.size)];
    const T* point = points[size_t(ids[i])];
    T sum = 0;
    for (size_t d = 0; d < points.dims; ++d) sum += (point[d] - query[d]) * (point[d] - query[d]);
    out[i] = sum;
  });
}

}  // namespace pkd
