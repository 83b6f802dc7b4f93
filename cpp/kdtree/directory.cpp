#include "kdtree/directory.hpp"

#include "base/columns.hpp"
#include "base/parallel_algorithms.hpp"

namespace pkd {

IdSet collect_ids(const Storage& storage, Workers workers) {
  const Buffer<Id> ids(storage.size());
  storage.for_each_leaf(workers.threads(ids.size(), kSweepGrain),
                        [&](const Node& node, size_t offset, size_t /*thread*/) {
                          std::copy_n(storage.leaf(node).ids, node.size, ids.data() + offset);
                        });
  return IdSet(ids.span(), workers);
}

Buffer<double> sweep_for_points(const Storage& storage, const IdSet& wanted, Workers workers) {
  const size_t threads = workers.threads(storage.size(), kSweepGrain);
  const size_t dims = storage.dims();
  Buffer<double> rows(wanted.size() * dims);
  parallel_each(wanted.size(), threads,
                [to = rows.data(), dims](size_t i) { to[i * dims] = kNaN; });
  const IdFilter filter(wanted, workers);
  storage.for_each_leaf(threads, [&](const Node& node, size_t /*offset*/, size_t /*thread*/) {
    const Id* ids = storage.leaf(node).ids;
    for (size_t base = 0; base < node.size; base += 64) {
      for_each_bit(filter.members(ids + base, std::min<size_t>(64, node.size - base)),
                   [&](size_t i) {
                     storage.copy_point(node, base + i, &rows[wanted.rank(ids[base + i]) * dims]);
                   });
    }
  });
  return rows;
}

Directory::Directory(const Storage& storage, Id issued, Workers workers)
    : dims_(storage.dims()),
      issued_(issued),
      original_(storage.size() == size_t(issued) ? IdSet::below(issued)
                                                 : collect_ids(storage, workers)),
      rows_((2 * original_.size() + kSpare) * dims_),
      deleted_(ceil_div(rows_.size() / dims_, 64)),
      used_(original_.size()) {
  const size_t threads = workers.threads(used_, kSweepGrain);
  parallel_fill(deleted_.data(), deleted_.size(), threads, 0);
  touch_pages(rows_.data(), used_ * dims_ * sizeof(double), threads);
  storage.for_each_leaf(threads, [&](const Node& node, size_t /*offset*/, size_t /*thread*/) {
    const Id* ids = storage.leaf(node).ids;
    for (size_t i = 0; i < node.size; ++i) prefetch(ids[i]);
    for (size_t i = 0; i < node.size; ++i) {
      storage.copy_point(node, i, &rows_[slot(ids[i]) * dims_]);
    }
  });
}

bool Directory::append(Rows<double> points, Workers workers) noexcept {
  if ((used_ + points.size) * dims_ > rows_.size()) return false;
  const Uninterrupted shield;
  const size_t values = points.size * dims_;
  parallel_copy(points.data, values, workers.threads(values, kStreamGrain), &rows_[used_ * dims_]);
  used_ += points.size;
  return true;
}

void Directory::move(std::span<const Id> ids, Rows<double> points, Workers workers) noexcept {
  constexpr size_t kBlock = 2048;  // ids a task; each is a cache miss
  const Uninterrupted shield;
  parallel_blocks(ids.size(), kBlock, workers.threads(ids.size(), kBlock),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t i = begin; i < end; ++i) {
                      if (i + kGatherAhead < end) prefetch(ids[i + kGatherAhead]);
                      std::copy_n(points[i], dims_, &rows_[slot(ids[i]) * dims_]);
                    }
                  });
}

void Directory::erase(std::span<const std::vector<Id>> runs, size_t threads) noexcept {
  const Uninterrupted shield;
  parallel_for(runs.size(), threads, [&](size_t run, size_t /*thread*/) {
    for (const Id id : runs[run]) set_bit(deleted_.data(), slot(id), threads > 1);
  });
}

}  // namespace pkd
