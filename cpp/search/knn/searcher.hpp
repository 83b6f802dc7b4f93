// One thread's nearest-neighbour search, under each strategy.
#pragma once

#include "search/knn/cooperative.hpp"
#include "search/knn/packet_search.hpp"

namespace pkd {

template <class Metric, class Collector>
class Searcher {
 public:
  Searcher(const Tree& tree, const Metric& metric, const KnnOptions& options,
           const ResultWriter& writer)
      : tree_(tree),
        options_(options),
        writer_(writer),
        k_(writer.k),
        limit_(reduce_exclusive(metric, options.upper_bound)),
        traversal_(tree.storage(), metric, options),
        collector_(metric, k_) {}

  [[gnu::noinline]] void answer(Chunk chunk) {
    for (size_t i = 0; i < chunk.size; ++i) {
      if (i + kRowsAhead < chunk.size) writer_.prefetch(chunk.id(i + kRowsAhead));
      collector_.start(limit_);
      traversal_.search(chunk[i], collector_);
      write(collector_.finish(), chunk[i], chunk.id(i));
    }
  }

  void answer_in_packets(Chunk chunk) {
    if (!packets_) packets_ = PacketSearch::make(tree_, options_, writer_);
    for_each_packet(chunk, [&](Packet& packet) {
      for_each_bit(packets_->answer(packet), [&](size_t lane) {
        answer({packet.queries[lane], 1, chunk.dims, chunk.dims, packet.tags[lane]});
      });
    });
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
  static constexpr size_t kRowsAhead = 4;       // queries: longer than a miss takes
  static constexpr size_t kLeavesPerCheck = 8;  // of a scan, where each meets a whole chunk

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

  PKD_INLINE void write(Neighbors found, const double* query, Id tag) const {
    if (found.count < k_ && tree_.size() > 0) [[unlikely]] {
      require_no_overflow(traversal_.metric(), limit_, {query, query},
                          box_of(tree_.storage().root(), tree_.dims()));
    }
    writer_.write(tag, found);
  }

  const Tree& tree_;
  const KnnOptions& options_;
  const ResultWriter& writer_;
  size_t k_;
  double limit_;
  Traversal<Metric> traversal_;
  Collector collector_;
  std::vector<Collector> scanners_;
  HitList merged_;
  std::unique_ptr<PacketSearch> packets_;
};

}  // namespace pkd
