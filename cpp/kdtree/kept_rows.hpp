// Some of a tree's points, as the rows of a new one.
#pragma once

#include "kdtree/storage.hpp"

namespace pkd {

// Bit i says whether to keep ids[i], for a count in 1..64.
using Keep = FunctionRef<uint64_t(const Id* ids, size_t count)>;

// Tagged rows.
template <class T>
Buffer<T> kept_rows(const Storage& storage, Keep keep, Workers workers);

}  // namespace pkd
