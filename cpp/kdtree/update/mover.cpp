#include "kdtree/update/mover.hpp"

#include "kdtree/tree.hpp"

namespace pkd {
namespace {

template <class T>
using Slot = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;

// A record has a column for each axis of the picked points, and one of their slots unless they are
// the whole leaf. It has neither for a heavy leaf.
template <class T>
size_t point_words(const Node& node, size_t size, size_t picked, size_t dims) {
  return node.is_heavy() ? 0 : ceil_div(picked * (dims + (picked < size)) * sizeof(T), 8);
}

}  // namespace

Destinations::Destinations(std::span<const Id> ids, Rows<double> points, Workers workers)
    : ids_(ids, workers), points_(points) {
  if (ids_.size() != ids.size()) require_distinct(ids);
  if (std::ranges::is_sorted(ids)) {
    if (ids.back() - ids[0] == Id(ids.size() - 1)) first_ = ids[0];
    return;
  }
  rows_ = Buffer<size_t>(ids.size());
  parallel_blocks(ids.size(), kSweepGrain, workers.threads(ids.size(), kSweepGrain),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t row = begin; row < end; ++row) rows_[ids_.rank(ids[row])] = row;
                  });
}

void Mover::start(size_t threads) {
  lanes_.reset(threads);
  threads_ = threads;
}

void Mover::prefetch_picked(const Node& node, std::span<const size_t> slots) const {
  TwoRoundDelete::prefetch_picked(node, slots);
  const Id* ids = storage_.unverified_leaf(node).ids;
  const Destinations::View destinations = destinations_.view();
  for (const size_t slot : slots.first(std::min<size_t>(slots.size(), 64))) {
    const double* point = destinations(ids[slot]);
    simd::prefetch(point);
    simd::prefetch(point + destinations.dims - 1);
  }
}

// The corner of a leaf's box is in its cell, so it leads there. No other thread changes the splits
// on the way.
void Mover::find_cell(const Node& leaf, BoxRef cell) const {
  std::fill_n(cell.lo, storage_.dims(), -kInfinity);
  std::fill_n(cell.hi, storage_.dims(), kInfinity);
  const double* corner = storage_.box(leaf).lo;
  for (const Node* node = &storage_.root(); node != &leaf;) {
    const bool right = corner[node->axis] >= node->split;
    (right ? cell.lo : cell.hi)[node->axis] = node->split;
    node = &storage_.nth(node->children, right);
  }
}

uint64_t* Mover::room_in(Lane& lane, size_t words) const {
  if (lane.pages.empty() || lane.used + words > lane.pages.back().size()) {
    const size_t share = destinations_.ids().size() * (storage_.dims() + 2) / threads_;
    lane.pages.emplace_back(std::max(words, lane.pages.empty() ? share : share / 4));
    lane.used = 0;
  }
  return lane.pages.back().data() + lane.used;
}

// Returns how many must leave, and puts their slots first. Nothing that can fail follows a write.
template <class T, class Dims>
size_t Mover::rewrite(Node& node, std::span<size_t> slots, Lane& lane, Dims dims) {
  const Leaf leaf = storage_.unverified_leaf(node);
  const size_t words = point_words<T>(node, node.size, slots.size(), dims);
  uint64_t* const log = room_in(lane, words + 2 * slots.size());
  lane.cell.resize(2 * dims);
  Record& record = lane.records.emplace_back(Record{&node, node.size, slots.size(), 0, log});
  size_t left = node.is_heavy() ? slots.size() : 0;
  if (!node.is_heavy()) {
    const BoxRef cell{lane.cell.data(), &lane.cell[dims]};
    find_cell(node, cell);
    T* const old = reinterpret_cast<T*>(log);
    const size_t count = slots.size();
    for (size_t d = 0; d < dims; ++d) {
      const T* column = leaf.column<T>(d);
      if (count == node.size) std::copy_n(column, count, old + d * count);
      for (size_t i = 0; i < count && count < node.size; ++i) old[d * count + i] = column[slots[i]];
    }
    for (size_t i = 0; i < count && count < node.size; ++i)
      simd::store(old + dims * count + i, Slot<T>(slots[i]));
    const Destinations::View destinations = destinations_.view();
    for (const size_t slot : slots) {
      const double* point = destinations(leaf.ids[slot]);
      bool stays = true;
      for (size_t d = 0; d < dims; ++d) stays &= (cell.lo[d] <= point[d]) & (point[d] < cell.hi[d]);
      // The box must not count a point that leaves, so that is written where no harm comes of it.
      T unused = 0;
      T* const out = stays ? leaf.column<T>(0) + slot : &unused;
      const size_t stride = leaf.stride * stays;
      for (size_t d = 0; d < dims; ++d) out[d * stride] = T(point[d]);
      slots[left] = slot;
      left += !stays;
    }
  }
  for (size_t i = 0; i < left; ++i) {
    log[words + 2 * i] = slots[i];
    log[words + 2 * i + 1] = uint64_t(leaf.ids[slots[i]]);
  }
  lane.used += words + 2 * left;
  return record.left = left;
}

size_t Mover::take_picked(Node& node, std::span<size_t> slots, Journal& journal) {
  Lane& lane = lanes_.get(journal.thread());
  const size_t dims = storage_.dims();
  const size_t left = storage_.with_precision([&]<class T>(T) {
    return with_dims(dims, [&](auto m) { return rewrite<T>(node, slots, lane, m); });
  });
  for (const size_t slot : slots.first(left)) {
    const Id id = storage_.unverified_leaf(node).ids[slot];
    const double* point = destinations_.view()(id);
    for (size_t d = 0; d < dims; ++d) lane.leavers.push_back(point[d]);
    lane.leavers.push_back(std::bit_cast<double>(id));
  }
  TwoRoundDelete::take_picked(node, slots.first(left), journal);
  if (left < slots.size()) storage_.refit_leaf(node);
  return left;
}

// Leaves the size and the box to the journal.
template <class T>
void Mover::restore(const Record& record) const noexcept {
  Node& node = *record.node;
  const Leaf leaf = storage_.unverified_leaf(node);
  const size_t dims = node.is_heavy() ? 0 : storage_.dims();
  const uint64_t* left = record.words + point_words<T>(node, record.size, record.picked, dims);
  // A failure may have come between the rewriting and the removal.
  for (size_t i = 0, end = node.size; i < record.left && end < record.size; ++i, ++end) {
    const size_t slot = node.is_heavy() ? end : left[2 * i];
    for (size_t d = 0; d < dims; ++d) leaf.column<T>(d)[end] = leaf.column<T>(d)[slot];
    leaf.ids[end] = leaf.ids[slot];
    leaf.ids[slot] = Id(left[2 * i + 1]);
  }
  const T* old = reinterpret_cast<const T*>(record.words);
  const size_t count = record.picked;
  for (size_t i = 0; i < count && dims > 0; ++i) {
    const size_t slot = count == record.size ? i : simd::load_as<Slot<T>>(old + dims * count + i);
    for (size_t d = 0; d < dims; ++d) leaf.column<T>(d)[slot] = old[d * count + i];
  }
}

Mover::~Mover() {
  if (!undo_rebuilds()) return;
  for (size_t thread = 0; thread < threads_; ++thread) {
    const Lane* lane = lanes_.find(thread);
    for (const Record& record : lane ? std::span(lane->records) : std::span<const Record>{})
      storage_.with_precision([&]<class T>(T) { restore<T>(record); });
  }
}

size_t Mover::found() {
  size_t count = 0;
  for (size_t thread = 0; thread < threads_; ++thread) {
    for (const Record& record : lanes_.get(thread).records) count += record.picked;
  }
  return count;
}

Buffer<double> Mover::leavers() {
  size_t words = 0;
  for (size_t thread = 0; thread < threads_; ++thread) words += lanes_.get(thread).leavers.size();
  Buffer<double> rows(words);
  double* out = rows.data();
  for (size_t thread = 0; thread < threads_; ++thread)
    out = std::ranges::copy(std::exchange(lanes_.get(thread).leavers, {}), out).out;
  return rows;
}

}  // namespace pkd
