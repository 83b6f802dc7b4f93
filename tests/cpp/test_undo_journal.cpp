// After one task has failed in a journal, another may still write to it. Threads do that only by
// chance, so here one thread plays all the tasks.

#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <new>
#include <vector>

#include "base/random.hpp"
#include "check.hpp"
#include "kdtree/inspect.hpp"
#include "kdtree/update/undo_journal.hpp"

namespace {

// This many allocations succeed, and then one fails. None fails while it is negative.
thread_local long allocations_left = -1;

}  // namespace

// These serve the whole test program. Inlined, they would look to GCC like a mismatch of malloc and
// delete.
[[gnu::noinline]] void* operator new(size_t bytes) {
  const bool fails = allocations_left >= 0 && allocations_left-- == 0;
  if (void* block = fails ? nullptr : std::malloc(std::max<size_t>(bytes, 1))) return block;
  throw std::bad_alloc();
}
[[gnu::noinline]] void operator delete(void* block) noexcept { std::free(block); }
[[gnu::noinline]] void operator delete(void* block, size_t /*bytes*/) noexcept { std::free(block); }

namespace pkd {
namespace {

using JournalTask = void (*)(const Storage&, Journal&, Node&);

// Runs the task on each subtree of at most `grain` points, and undoes them all. It does so again
// and again, until each allocation has failed once.
void check_undo_after_each_failure(size_t grain, JournalTask task) {
  constexpr size_t kPoints = 500;
  constexpr size_t kDims = 2;
  std::vector<double> points(kPoints * kDims);
  for (size_t i = 0; i < points.size(); ++i) points[i] = double(mix(i) % 1'000'000);
  const Balance balance{8, Balance::kDefaultAlpha};

  for (long allocation = 0;; ++allocation) {
    const Tree tree(Rows<double>{points.data(), kPoints, kDims}, {balance, {}}, {1});
    const Storage& storage = tree.storage();
    const std::vector<Storage::Part> parts = storage.parts(storage.root(), grain);
    storage.arena().expect_releases();
    storage.prepare(1, kPoints);
    Journal journal(storage, balance);

    allocations_left = allocation;
    bool failed = false;
    for (const Storage::Part& part : parts) {
      try {
        task(storage, journal, const_cast<Node&>(*part.node));
      } catch (const std::bad_alloc&) {
        failed = true;
      }
    }
    allocations_left = -1;
    journal.undo_rebuilds();
    journal.undo_edits();

    validate(tree);
    CHECK(std::ranges::equal(tree.data({1}), points));
    if (failed) continue;
    CHECK(allocation > 5);  // so the operator new above is really in use
    return;
  }
}

TEST(rebuilds_are_undone_when_tasks_follow_a_failed_one) {
  check_undo_after_each_failure(40, [](const Storage& storage, Journal& journal, Node& top) {
    const size_t dims = storage.dims();
    auto* rows = journal.scratch_rows<double>(top.size * Rows<double>::tagged_stride(dims));
    journal.flatten(top, rows);
    const Rows<double> half = Rows<double>::tagged(rows, top.size / 2, dims);
    journal.replace(top, half.size, [&](Node& fresh) { journal.build_base_case(half, fresh); });
  });
}

// A move deletes a point and then inserts another into its slot.
TEST(overwritten_points_come_back_when_tasks_follow_a_failed_one) {
  check_undo_after_each_failure(1, [](const Storage& storage, Journal& journal, Node& leaf) {
    journal.note_leaf(leaf);
    --leaf.size;
    journal.copy_removed(leaf, 1);
    const std::vector<double> elsewhere(storage.dims(), -1);
    storage.set_point(storage.leaf(leaf), leaf.size, elsewhere.data());
  });
}

}  // namespace
}  // namespace pkd
