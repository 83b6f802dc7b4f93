// Construction (Algorithm 1 of the Pkd-tree paper): sample, build a skeleton, sieve, and do the
// same in each bucket until it fits the in-cache base case.
#pragma once

#include "kdtree/base_case.hpp"
#include "kdtree/sieve.hpp"

namespace pkd {

// Above this many points a build is sieved and may use several threads. No choice that shapes the
// tree depends on the number of threads.
inline constexpr size_t kParallelBuild = 8192;

// Builds subtrees in one storage, from any number of tasks at once. Call Storage::prepare first.
template <class T>
class Builder {
 public:
  Builder(const Storage& storage, Balance balance) : storage_(storage), balance_(balance) {}

  // Fills `root` with a subtree of the rows, and of `more` that lie elsewhere.
  void build(Rows<T> rows, Node& root, size_t threads, Rows<T> more = {});
  // The same for rows that lie in `memory`, which is freed as soon as they have been sieved.
  void build(Rows<T> rows, Buffer<char> memory, Node& root, size_t threads);
  // The same for rows that are made. Many of them never lie in memory before the first sieve.
  void build(const MadeRows<T>& rows, Node& root, size_t threads);

 private:
  struct Job;
  struct Round;

  [[nodiscard]] bool fits_base_case(const Job& job) const;
  [[nodiscard]] bool is_costly_to_move(const Job& job) const;
  void build_job(Job job, size_t threads);
  void build_by_sieving(Job top, size_t threads);
  void build_jobs(std::vector<Job> jobs, size_t threads);
  void build_base_case(const Job& job, size_t threads);
  void sieve_round(const Job& job, Round& round, size_t threads);
  void attach(const Skeleton& skeleton, const BucketOffsets& offsets, size_t slot, Job job,
              bool exact, Round& round, Allocator& allocator) const;
  void make_heavy_leaf(const Job& job) const;
  void release_rows(const Job& job) const;

  const Storage& storage_;
  Balance balance_;
  Pool<BaseCase<T>> base_cases_;
  Pool<Buffer<char>> spare_memory_;  // for later sieves, so that the system clears it only once
};

// A whole tree of `size` rows, which build(builder, root, threads) hands over.
template <class T, class Build>
Storage build_storage(size_t size, size_t dims, Balance balance, Workers workers,
                      const Build& build) {
  const ProgressPhase phase("building");
  Storage storage(dims, std::is_same_v<T, float>);
  // Every 128 axes of a wide row cost as much again as a narrow one.
  const size_t threads = workers.threads(size * ceil_div(dims, 128), kParallelBuild / 2);
  storage.prepare(threads, size);
  build(Builder<T>(storage, balance), storage.root(), threads);
  // Copies of a point need less room than the sieve left behind.
  return storage.arena().wasteful() ? storage.copy(storage.single(), workers) : std::move(storage);
}

template <class T>
Storage build_storage(Rows<T> rows, Balance balance, Workers workers, Rows<T> more = {}) {
  return build_storage<T>(rows.size + more.size, rows.dims, balance, workers,
                          [&](Builder<T> builder, Node& root, size_t threads) {
                            builder.build(rows, root, threads, more);
                          });
}

template <class T>
Storage build_storage(const MadeRows<T>& rows, Balance balance, Workers workers) {
  return build_storage<T>(
      rows.size, rows.dims, balance, workers,
      [&](Builder<T> builder, Node& root, size_t threads) { builder.build(rows, root, threads); });
}

}  // namespace pkd
