// The queries on which one thread's walk of the tree is too slow: they are scanned, or shared.
#pragma once

#include "search/knn/result_writer.hpp"
#include "search/scan.hpp"

namespace pkd {

class HardQueries {
 public:
  HardQueries(const Tree& tree, const KnnOptions& options, const ResultWriter& writer,
              Workers workers, size_t threads)
      : tree_(tree),
        options_(options),
        writer_(writer),
        workers_(workers),
        threads_(threads),
        deferred_(threads) {}

  // Too few queries cannot keep the threads busy, so each long one should have them all. Returns
  // the budget after which a query is deferred, given what a scan would cost it.
  double share_if_few(size_t queries, double scan_cost);

  void defer(const double* query, Id tag, size_t thread);
  // Answers all that were deferred.
  void finish();

  // All threads walk the tree for each query. Returns the points that they came to.
  size_t cooperate(Chunk chunk);

 private:
  void scan(const Deferred& queries, size_t threads);

  const Tree& tree_;
  const KnnOptions& options_;
  const ResultWriter& writer_;
  Workers workers_;
  size_t threads_;
  double share_up_to_ = 0;  // points; once a shared query comes to more, the rest are scanned
  PerThread<Deferred> deferred_;
};

}  // namespace pkd
