#include "kdtree/update/rewrite_in_place.hpp"

namespace pkd {
namespace {

template <class T>
void reserve_more(std::vector<T>& values, size_t more) {
  if (values.size() + more > values.capacity()) values.reserve(2 * values.size() + more);
}

}  // namespace

void RewriteInPlace::start(size_t threads) {
  lanes_.reset(threads);
  threads_ = threads;
}

void RewriteInPlace::prefetch_picked(const Node& node, std::span<const size_t> slots) const {
  TwoRoundDelete::prefetch_picked(node, slots);
  const Id* ids = storage_.unverified_leaf(node).ids;
  for (const size_t slot : slots.first(std::min(slots.size(), kGatherAhead)))
    simd::prefetch_span(destinations_[ids[slot]], storage_.dims() * sizeof(double));
}

// Room has been reserved.
void RewriteInPlace::record(Lane& lane, Node& node, size_t slot, bool left) const noexcept {
  lane.records.push_back({&node, storage_.unverified_leaf(node).ids[slot], slot, left});
  lane.origins.resize(lane.records.size() * storage_.dims());
  storage_.copy_point(node, slot, &lane.origins[lane.origins.size() - storage_.dims()]);
}

void RewriteInPlace::write(const Node& node, size_t slot, const double* point) const noexcept {
  const Leaf leaf = storage_.unverified_leaf(node);
  storage_.with_precision([&]<class T>(T) {
    for (size_t d = 0; d < storage_.dims(); ++d) leaf.column<T>(d)[slot] = T(point[d]);
  });
}

size_t RewriteInPlace::take_picked(Node& node, std::span<size_t> slots, Journal& journal) {
  Lane& lane = lanes_.get(journal.thread());
  const size_t dims = storage_.dims();
  reserve_more(lane.records, slots.size());
  reserve_more(lane.origins, slots.size() * dims);
  size_t left = 0;
  for (const size_t slot : slots) {
    const double* point = destinations_[storage_.unverified_leaf(node).ids[slot]];
    // No other thread changes the splits above this leaf.
    if (split_crossed(storage_, node, point)) {
      slots[left++] = slot;
    } else {
      record(lane, node, slot, false);
      write(node, slot, point);
    }
  }
  TwoRoundDelete::take_picked(node, slots.first(left), journal);
  for (size_t i = 0; i < left; ++i) record(lane, node, node.size + i, true);
  if (left < slots.size()) storage_.refit_leaf(node);
  return left;
}

// Leaves the boxes, and the order of a heavy leaf, to the journals.
RewriteInPlace::~RewriteInPlace() {
  if (!undo_rebuilds()) return;
  for (size_t thread = 0; thread < threads_; ++thread) {
    const Lane* lane = lanes_.find(thread);
    for (size_t i = 0; lane && i < lane->records.size(); ++i) {
      const auto [leaf, id, was, left] = lane->records[i];
      Id* ids = storage_.unverified_leaf(*leaf).ids;
      const bool in_place = !left && was < leaf->size && ids[was] == id;
      const size_t slot = left ? leaf->size++ : in_place ? was : find(ids, leaf->size, id);
      ids[slot] = id;
      if (!leaf->is_heavy()) write(*leaf, slot, &lane->origins[i * storage_.dims()]);
    }
  }
}

size_t RewriteInPlace::found() {
  size_t count = 0;
  for (size_t thread = 0; thread < threads_; ++thread) count += lanes_.get(thread).records.size();
  return count;
}

Buffer<double> RewriteInPlace::leavers() {
  std::vector<Id> ids;
  for (size_t thread = 0; thread < threads_; ++thread) {
    for (const Record& record : lanes_.get(thread).records) {
      if (record.left) ids.push_back(record.id);
    }
  }
  const size_t dims = storage_.dims();
  Buffer<double> rows(ids.size() * (dims + 1));
  double* out = rows.data();
  for (const Id id : IdSet(ids).sorted()) {
    const double* point = destinations_[id];
    for (size_t d = 0; d < dims; ++d) *out++ = point[d];
    simd::store(out++, id);
  }
  return rows;
}

}  // namespace pkd
