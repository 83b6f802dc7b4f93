#include "search/queries.hpp"

#include "geometry/metric.hpp"
#include "kdtree/sieve.hpp"
#include "search/packet.hpp"
#include "search/planner.hpp"

namespace pkd {
namespace {

// Queries in a bucket of the first sieve, and of the last. Packets are cut from runs of 64.
constexpr size_t kCoarseBucket = 32;
constexpr size_t kFineBucket = 4;
constexpr size_t kMostTask = 65536;  // so that a task's second sieve stays in cache
constexpr size_t kLeastLeaf = 16;    // a skeleton with smaller buckets is deeper than the tree

// Turns rows of either precision into chunks.
class ChunkMaker {
 public:
  ChunkMaker(const Tree& tree, AnswerChunk answer, size_t thread)
      : period_(tree.settings().period), answer_(answer), thread_(thread) {}

  template <class T>
  void answer_all(Rows<T> rows) {
    for (size_t begin = 0; begin < rows.size; begin += kChunkSize) {
      answer_(as_chunk(rows.slice(begin, std::min(rows.size, begin + kChunkSize))), thread_);
    }
  }

 private:
  template <class T>
  Chunk as_chunk(Rows<T> rows) {
    if constexpr (std::is_same_v<T, double>) {
      if (period_.empty()) return rows;
    }
    const size_t stride = Chunk::tagged_stride(rows.dims);
    memory_.ensure(rows.size * stride);
    double* const out = memory_.data();
    with_dims(rows.dims, [&](auto dims) {
      for (size_t i = 0; i < rows.size; ++i) {
        for (size_t d = 0; d < dims; ++d) out[i * stride + d] = rows[i][d];
        simd::store(out + i * stride + dims, rows.id(i));
      }
    });
    for (size_t d = 0; d < period_.size(); ++d) {
      for (size_t i = 0; i < rows.size; ++i)
        out[i * stride + d] = wrap_into(out[i * stride + d], period_[d]);
    }
    return Chunk::tagged(out, rows.size, rows.dims);
  }

  std::span<const double> period_;
  AnswerChunk answer_;
  size_t thread_;
  Buffer<double> memory_;
};

// Queries that fall in one subtree.
template <class T>
struct Bucket {
  Node* node;
  Rows<T> rows;
};

// Orders the rows by the top levels of a subtree, into `memory`.
template <class T>
std::vector<Bucket<T>> sieve_by_subtree(const Storage& storage, Bucket<T> task, size_t bucket_size,
                                        Buffer<T>& memory, size_t threads) {
  const Rows<T> rows = task.rows;
  const size_t levels = std::min(Skeleton::levels_for(rows.size, bucket_size),
                                 Skeleton::levels_for(task.node->size, kLeastLeaf));
  const FetchedSkeleton skeleton(storage, *task.node, levels);
  memory.ensure(rows.size * Rows<T>::tagged_stride(rows.dims));
  const BucketOffsets offsets = sieve(skeleton, rows, memory.data(), threads);
  const Rows<T> sieved = Rows<T>::tagged(memory.data(), rows.size, rows.dims);
  std::vector<Bucket<T>> buckets;
  for (size_t b = 0; b < skeleton.buckets(); ++b) {
    buckets.push_back(
        {skeleton.node[skeleton.buckets() + b], sieved.slice(offsets[b], offsets[b + 1])});
  }
  return buckets;
}

template <class T>
void order_and_answer(const Storage& storage, Bucket<T> task, Buffer<T>& memory,
                      ChunkMaker& maker) {
  if (!task.node || task.node->is_leaf() || task.rows.size <= kPacketGroup)
    return maker.answer_all(task.rows);
  sieve_by_subtree(storage, task, kFineBucket, memory, 1);
  maker.answer_all(Rows<T>::tagged(memory.data(), task.rows.size, task.rows.dims));
}

template <class T>
void answer_as_given(const Tree& tree, Rows<T> queries, size_t threads, AnswerChunk answer) {
  if (threads == 1 && queries.size <= kChunkSize)
    return ChunkMaker(tree, answer, 0).answer_all(queries);
  PerThread<ChunkMaker> makers(threads);
  parallel_blocks(queries.size, queries_per_task(queries.size, threads), threads,
                  [&](size_t begin, size_t end, size_t thread) {
                    makers.get(thread, tree, answer, thread).answer_all(queries.slice(begin, end));
                  });
}

template <class T>
void answer_in_tree_order(const Tree& tree, Rows<T> queries, size_t threads, AnswerChunk answer) {
  const Storage& storage = tree.storage();
  PerThread<ChunkMaker> makers(threads);
  Buffer<T> memory;
  std::vector<Bucket<T>> tasks;
  // Queries may crowd into a few buckets, which must not become a few long tasks.
  const size_t limit =
      std::min(round_up(queries.size / (kTasksPerThread * threads) + 1, kPacketGroup), kMostTask);
  for (const Bucket<T>& bucket :
       sieve_by_subtree<T>(storage, {&storage.root(), queries}, kCoarseBucket, memory, threads)) {
    // Buckets too small for a second sieve are joined, to fill their packets.
    if (!tasks.empty() && bucket.rows.size <= kPacketGroup &&
        tasks.back().rows.size + bucket.rows.size <= kPacketGroup) {
      tasks.back().rows.size += bucket.rows.size;
      continue;
    }
    for (size_t begin = 0; begin < bucket.rows.size; begin += limit) {
      tasks.push_back(
          {bucket.node, bucket.rows.slice(begin, std::min(bucket.rows.size, begin + limit))});
    }
  }
  PerThread<std::array<Buffer<T>, 2>> scratch(threads);
  parallel_for(tasks.size(), threads, [&](size_t at, size_t thread) {
    const Bucket<T> task = tasks[at];
    ChunkMaker& maker = makers.get(thread, tree, answer, thread);
    auto& [coarse, fine] = scratch.get(thread);
    const size_t middle_bucket = task.node ? middle_sieve_bucket(*task.node, task.rows.size) : 0;
    if (middle_bucket == 0) return order_and_answer(storage, task, fine, maker);
    for (const Bucket<T>& part : sieve_by_subtree(storage, task, middle_bucket, coarse, 1)) {
      order_and_answer(storage, part, fine, maker);
    }
  });
}

void answer_own_points(const Tree& tree, Keep choose, size_t threads, AnswerChunk answer) {
  const Storage& storage = tree.storage();
  if (has_too_few_leaves(tree, threads)) {
    const Buffer<double> rows = kept_rows<double>(storage, choose, {1});
    return answer_as_given(tree, Chunk::tagged(rows, tree.dims()), threads, answer);
  }
  const size_t stride = Chunk::tagged_stride(tree.dims());
  PerThread<Buffer<double>> memory(threads);
  const size_t grain =
      threads == 1 ? kSweepGrain : std::min(tree.size() / (kTasksPerThread * threads), kSweepGrain);
  const std::vector<Storage::Part> parts = storage.parts(storage.root(), grain);
  parallel_for(parts.size(), threads, [&](size_t task, size_t thread) {
    // A chunk is answered once it is full, and the rows beyond its end start the next one.
    double* const rows = memory.get(thread, std::min(kChunkSize + 64, tree.size()) * stride).data();
    double* const full = rows + std::min(kChunkSize, tree.size()) * stride;
    double* end = rows;
    const auto answer_up_to = [&](double* last) {
      answer(Chunk::tagged(rows, size_t(last - rows) / stride, tree.dims()), thread);
      end = std::copy(last, end, rows);
    };
    storage.walk(*parts[task].node, [&](const Node& node) {
      for (size_t base = 0; node.is_leaf() && base < node.size; base += 64) {
        const size_t count = std::min<size_t>(64, node.size - base);
        const uint64_t chosen =
            choose(storage.leaf(node).ids + base, count) & simd::low_bits(count);
        end = storage.copy_chosen(node, base, chosen, end);
        if (end >= full) answer_up_to(full);
      }
      return true;
    });
    if (end > rows) answer_up_to(end);
  });
}

}  // namespace

void Queries::for_each_chunk(const Tree& searched, bool order, size_t threads,
                             AnswerChunk answer) const {
  const auto all = [](const Id* /*ids*/, size_t /*count*/) { return ~uint64_t{0}; };
  if (own_) return answer_own_points(*own_, choose_.value_or(all), threads, answer);
  std::visit(
      [&](auto rows) {
        order ? answer_in_tree_order(searched, rows, threads, answer)
              : answer_as_given(searched, rows, threads, answer);
      },
      rows_);
}

}  // namespace pkd
