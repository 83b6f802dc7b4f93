// Construction (Algorithm 1 of the Pkd-tree paper): sample, build a skeleton, sieve, and do the
// same in each bucket until it fits the in-cache base case.
#pragma once

#include "kdtree/base_case.hpp"

namespace pkd {

// Above this many points a build is sieved and may use several threads. No choice that shapes the
// tree depends on the number of threads.
inline constexpr size_t kParallelBuild = 8192;

// Fills `root` with a subtree of the rows, and of `more` that lie elsewhere. Call Storage::prepare
// first.
template <class T>
void build_tree(const Storage& storage, Balance balance, Rows<T> rows, Node& root, size_t threads,
                Rows<T> more = {});

// A whole tree of the rows.
template <class T>
Storage build_storage(Rows<T> rows, Balance balance, Workers workers, Rows<T> more = {}) {
  Storage storage(rows.dims, std::is_same_v<T, float>);
  const size_t threads = workers.threads(rows.size + more.size, kParallelBuild / 2);
  storage.prepare(threads, rows.size + more.size);
  build_tree(storage, balance, rows, storage.root(), threads, more);
  // Copies of a point need less room than the sieve left behind.
  return storage.arena().wasteful() ? storage.copy(storage.single(), workers) : std::move(storage);
}

}  // namespace pkd
