#include "kdtree/update/transaction.hpp"

#include <functional>
#include <numeric>

#include "kdtree/tree.hpp"

namespace pkd {
namespace {

// Points that one task copies for a rebuild.
constexpr size_t kCopyGrain = 4096;

}  // namespace

size_t Transaction::size_after(const Visit& visit) const {
  return visit.node->size + (added_ ? visit.end - visit.begin : 0);
}

void Transaction::apply(Route& route, size_t threads, const Batch* added, EditBranch edit) {
  added_ = added;
  threads_ = threads;
  storage_.arena().expect_releases();
  storage_.prepare(threads, added ? added->rows().size : 0);

  // The largest branches start first, so that the last tasks are short.
  std::vector<size_t> order(route.branches.size());
  std::iota(order.begin(), order.end(), 0);
  if (threads > 1) {
    std::ranges::stable_sort(order, std::greater{}, [&](size_t branch) {
      const Visit& visit = route.branches[branch];
      return size_t(std::bit_width(visit.rebuilt ? size_after(visit) : visit.end - visit.begin)) /
             2;
    });
  }
  parallel_for(order.size(), threads, [&](size_t task, size_t /*thread*/) {
    Visit& branch = route.branches[order[task]];
    const auto journal = journals_.borrow(storage_, balance_);
    Trail& trail = journal->start_trail(branch);
    edit(order[task], trail, *journal);
    branch.changed = trail[0].changed;
    rebuild_marked(trail, *journal);
    if (added) journal->refit_after_insert(trail);
  });
  if (route.top.empty()) return;

  Journal& journal = top_journal_.emplace(storage_, balance_);
  if (added) return journal.refit_after_insert(route.top);
  for (const Visit& branch : route.branches) route.top[branch.parent].changed += branch.changed;
  journal.refit_and_mark(route.top);
  rebuild_marked(route.top, journal);
}

// Small subtrees are rebuilt by this task, while they are in its cache. If that leaves much, the
// rest are rebuilt side by side.
void Transaction::rebuild_marked(const Trail& trail, Journal& journal) {
  const auto run = [&](const Visit& visit, Journal& own, size_t threads) {
    storage_.with_precision([&]<class T>(T) { rebuild<T>(visit, own, threads); });
  };
  const size_t small = 2 * std::min(balance_.leaf_size, Settings::kFastLeafSize);
  std::vector<const Visit*> rest;
  size_t points = 0;
  for (const Visit& visit : trail) {
    if (!visit.rebuilt) continue;
    if (size_after(visit) <= small) {
      run(visit, journal, 1);
    } else {
      rest.push_back(&visit);
      points += size_after(visit);
    }
  }
  const size_t threads = workers_.threads(points, kParallelBuild / 4);
  parallel_for(rest.size(), threads, [&](size_t task, size_t thread) {
    thread == 0 ? run(*rest[task], journal, threads)
                : run(*rest[task], *journals_.borrow(storage_, balance_), threads);
  });
}

template <class T>
void Transaction::rebuild(const Visit& visit, Journal& journal, size_t threads) {
  const size_t size = size_after(visit);
  const bool small = size <= kParallelBuild;
  if (small) threads = 1;
  const size_t dims = storage_.dims();
  const size_t stride = Rows<T>::tagged_stride(dims);
  Buffer<char> memory = small ? Buffer<char>() : Buffer<char>(size * stride * sizeof(T));
  T* const rows =
      small ? journal.scratch_rows<T>(size * stride) : reinterpret_cast<T*>(memory.data());
  touch_pages(rows, size * stride * sizeof(T), threads);
  flatten(*visit.node, rows, journal, threads);
  const std::span<const size_t> order = added_ ? added_->order(visit) : std::span<size_t>{};
  parallel_blocks(order.size(), kCopyGrain, threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    const Rows<double> batch = added_->rows();
                    for (size_t i = begin; i < end; ++i) {
                      T* row = rows + (visit.node->size + i) * stride;
                      for (size_t d = 0; d < dims; ++d) row[d] = T(batch[order[i]][d]);
                      simd::store(row + dims, batch.id(order[i]));
                    }
                  });
  journal.replace(*visit.node, size, [&](Node& fresh) {
    const Rows<T> all = Rows<T>::tagged(rows, size, dims);
    if (small) return journal.build_base_case(all, fresh);
    if constexpr (std::is_same_v<T, float>) {
      single_builder_.build(all, std::move(memory), fresh, threads);
    } else {
      double_builder_.build(all, std::move(memory), fresh, threads);
    }
  });
}

// Writes a subtree's points as tagged rows, and retires its memory.
template <class T>
void Transaction::flatten(const Node& top, T* rows, Journal& journal, size_t threads) {
  if (threads == 1) return journal.flatten(top, rows);
  const size_t grain = std::max(kCopyGrain, top.size / (kTasksPerThread * threads));
  journal.retire_above(top, grain);
  const std::vector<Storage::Part> parts = storage_.parts(top, grain);
  parallel_for(parts.size(), threads, [&](size_t task, size_t /*thread*/) {
    const auto [node, offset] = parts[task];
    journals_.borrow(storage_, balance_)
        ->flatten(*node, rows + offset * Rows<T>::tagged_stride(storage_.dims()));
  });
}

Transaction::~Transaction() {
  if (committed_) return;
  if (top_journal_) top_journal_->undo_rebuilds();
  journals_.for_each([](Journal& journal) { journal.undo_rebuilds(); });
  journals_.for_each([](Journal& journal) { journal.undo_edits(); });
  if (top_journal_) top_journal_->undo_edits();
}

size_t Transaction::commit() noexcept {
  const Uninterrupted shield;
  committed_ = true;
  const bool several = top_journal_ || journals_.size() > 1;
  size_t rebuilt = 0;
  if (top_journal_) {
    rebuilt = top_journal_->points_rebuilt();
    top_journal_->commit(several);
  }
  journals_.for_each([&](const Journal& journal) { rebuilt += journal.points_rebuilt(); });
  journals_.parallel_for_each(std::max(threads_, workers_.threads(rebuilt, kParallelBuild)),
                              [&](Journal& journal) { journal.commit(several); });
  // They hold allocators of the arena, which the tree may now leave for a new one.
  top_journal_.reset();
  journals_.clear();
  return rebuilt;
}

}  // namespace pkd
