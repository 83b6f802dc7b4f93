// What a move takes from insertion.
#pragma once

#include "kdtree/balance.hpp"
#include "kdtree/storage.hpp"

namespace pkd {

// The rows are untagged.
bool all_fit_float32(Rows<double> points, Workers workers);

// Adds all the rows or none. Returns how many points were rebuilt.
size_t insert_rows(const Storage& storage, Balance balance, Rows<double> points, Workers workers);

}  // namespace pkd
