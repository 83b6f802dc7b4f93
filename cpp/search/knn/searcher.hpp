// One thread's nearest-neighbour search, under each strategy.
#pragma once

#include "search/knn/cooperative.hpp"
#include "search/knn/knn.hpp"
#include "search/knn/nearest.hpp"
#include "search/query_order.hpp"

namespace pkd {

// Where the results go. With `own_rows`, each query is a point of the tree and is left out.
struct KnnOutput {
  double* distances;
  Id* ids;
  const LiveRows* own_rows = nullptr;
};

template <class Metric, class Collector>
class Searcher {
 public:
  Searcher(const Tree& tree, const Metric& metric, const KnnOptions& options, size_t k,
           KnnOutput output)
      : tree_(tree),
        options_(options),
        output_(output),
        k_(k),
        limit_(reduce_exclusive(metric, options.upper_bound)),

        traversal_(tree.storage(), metric, options),
        collector_(metric, k) {}

  [[gnu::noinline]] void answer(Chunk chunk) {
    const size_t bytes = std::min<size_t>(8 * options_.columns(), kMostPrefetched);
    for (size_t i = 0; i < chunk.size; ++i) {
      // Rows are written in no order, so their memory is asked for a few queries ahead.
      if (const size_t ahead = i + kRowsAhead; ahead < chunk.size) {
        const size_t at = place(chunk.id(ahead));
        simd::prefetch_span(output_.distances + at, bytes);
        simd::prefetch_span(output_.ids + at, bytes);
      }
      collector_.start(limit_);
      traversal_.search(chunk[i], collector_);
      write(collector_.finish(), chunk[i], chunk.id(i));
    }
  }

  // Brute force. Each leaf meets a whole chunk of queries while it is in cache.
  void answer_by_scan(Chunk chunk) {
    start_scan(chunk.size);
    scan(tree_.storage().root(), chunk);
    for (size_t i = 0; i < chunk.size; ++i) write(scanners_[i].finish(), chunk[i], chunk.id(i));
  }

  // All threads work on the same queries; searcher(thread) gives each its own state.
  template <class Get>
  static void answer_together(Chunk chunk, Strategy strategy, size_t threads, const Get& searcher) {
    Searcher& first = searcher(0);
    const Storage& storage = first.tree_.storage();
    if (strategy == Strategy::kScan) {
      for (size_t thread = 0; thread < threads; ++thread) searcher(thread).start_scan(chunk.size);
      const std::vector<Storage::Part> parts =
          storage.parts(storage.root(), storage.size() / (kTasksPerThread * threads));
      parallel_for(parts.size(), threads, [&](size_t task, size_t thread) {
        searcher(thread).scan(*parts[task].node, chunk);
      });
      for (size_t i = 0; i < chunk.size; ++i) {
        first.merge(chunk, i, threads,
                    [&](size_t thread) { return searcher(thread).scanners_[i].finish(); });
      }
      return;
    }
    for (size_t i = 0; i < chunk.size; ++i) {
      NodeQueues queues(storage.root());
      SharedBound bound(first.k_);
      parallel_for(threads, threads, [&](size_t member, size_t /*thread*/) {
        Searcher& mine = searcher(member);
        mine.collector_.start(mine.limit_);
        cooperate(
            storage, queues, chunk[i], mine.traversal_,
            Cooperating<Collector>{mine.collector_, bound, mine.traversal_.metric().tie_factor()},
            member);
      });
      first.merge(chunk, i, threads,
                  [&](size_t member) { return searcher(member).collector_.finish(); });
    }
  }

 private:
  static constexpr size_t kRowsAhead = 4;         // queries: longer than a miss takes
  static constexpr size_t kMostPrefetched = 256;  // bytes of a row; the hardware follows the rest
  static constexpr size_t kLeavesPerCheck = 8;    // of a scan, where each meets a whole chunk

  void start_scan(size_t queries) {
    while (scanners_.size() < queries) scanners_.emplace_back(traversal_.metric(), k_);
    for (size_t i = 0; i < queries; ++i) scanners_[i].start(limit_);
  }

  [[gnu::noinline]] void scan(const Node& top, Chunk chunk) {
    size_t leaves = 0;
    tree_.storage().walk(top, [&](const Node& node) {
      if (!node.is_leaf()) return true;
      if (++leaves % kLeavesPerCheck == 0) Interrupt::check();
      for (size_t i = 0; i < chunk.size; ++i) traversal_.scan(node, chunk[i], scanners_[i]);
      return false;
    });
  }

  void merge(Chunk chunk, size_t i, size_t parts, FunctionRef<Neighbors(size_t)> found_by) {
    merged_.size = 0;
    for (size_t part = 0; part < parts; ++part) {
      const Neighbors found = found_by(part);
      merged_.make_room(found.count);
      std::copy_n(found.distances, found.count, &merged_.distances[merged_.size]);
      std::copy_n(found.ids, found.count, &merged_.ids[merged_.size]);
      merged_.size += found.count;
    }
    merged_.sort_by_distance(k_);
    write({merged_.distances.data(), merged_.ids.data(), merged_.size}, chunk[i], chunk.id(i));
  }

  [[nodiscard]] PKD_INLINE size_t place(Id tag) const {
    return options_.columns() * (output_.own_rows ? (*output_.own_rows)(tag) : size_t(tag));
  }

  PKD_INLINE void write(Neighbors found, const double* query, Id tag) const {
    const size_t at = place(tag);
    if (found.count != options_.k || output_.own_rows || !options_.ranks.empty())
      return write_columns(found, query, tag, at);
    for (size_t i = 0; i < found.count; ++i) {
      output_.distances[at + i] = found.distances[i];
      output_.ids[at + i] = found.ids[i];
    }
  }

  [[gnu::noinline]] void write_columns(Neighbors found, const double* query, Id tag,
                                       size_t at) const {
    if (found.count < k_ && tree_.size() > 0) {
      require_no_overflow(traversal_.metric(), limit_, {query, query},
                          box_of(tree_.storage().root(), tree_.dims()));
    }
    const size_t own = output_.own_rows
                           ? size_t(std::find(found.ids, found.ids + found.count, tag) - found.ids)
                           : SIZE_MAX;
    for (size_t column = 0, n = options_.columns(); column < n; ++column) {
      size_t from = options_.rank_of(column);
      from += from >= own;
      output_.distances[at + column] = from < found.count ? found.distances[from] : kInfinity;
      output_.ids[at + column] = from < found.count ? found.ids[from] : tree_.issued();
    }
  }

  const Tree& tree_;
  const KnnOptions& options_;
  KnnOutput output_;
  size_t k_;
  double limit_;
  Traversal<Metric> traversal_;
  Collector collector_;
  std::vector<Collector> scanners_;
  HitList merged_;
};

}  // namespace pkd
