#include "pim/machine/module_memory.hpp"

#include <algorithm>
#include <bit>
#include <new>
#include <utility>

#include "base/instrumentation.hpp"
#include "base/random.hpp"

namespace pkd::pim {
namespace {

// A table is a power of two long, and at most three quarters full.
size_t slots_for(size_t keys) { return std::bit_ceil(std::max<size_t>(8, (4 * keys + 2) / 3)); }

}  // namespace

size_t Store::slot_of(Word key) const {
  const size_t wrap = slots_.size() - 1;
  size_t at = mix(~key) & wrap;  // unrelated, under any seed, to the hash that chose the module
  Tally collisions(work_done.collisions);
  for (; slots_[at].key != key && slots_[at].key != 0; at = (at + 1) & wrap) ++collisions.count;
  return at;
}

WordSpan Store::find(Word key) const {
  const size_t at = slots_.empty() ? kAbsent : slots_[slot_of(key)].at;
  return at == kAbsent ? WordSpan{} : record_at(at);
}

void Store::put(Word key, WordSpan words) {
  if (slots_.size() < slots_for(keys_ + 1)) grow_table();
  // So much waste repays a pass over the table and a copy of the records.
  if (heap_.size() - committed_ > 2 * words_ + slots_.size()) drop_replaced();
  const size_t at = heap_.size();
  // A small factor, since thousands of modules each keep their slack.
  if (const size_t needed = at + 1 + words.size(); needed > heap_.capacity())
    heap_.reserve(needed + needed / 4);
  heap_.push_back(words.size());
  heap_.insert(heap_.end(), words.begin(), words.end());
  Slot& slot = slots_[slot_of(key)];
  if (!is_new(slot)) undo_.push_back({key, slot.at});
  keys_ += std::exchange(slot.key, key) == 0;
  point(slot, at);
}

void Store::erase(Word key) {
  if (!find(key).data()) return;
  Slot& slot = slots_[slot_of(key)];
  if (!is_new(slot)) undo_.push_back(slot);
  point(slot, kAbsent);
}

void Store::point(Slot& slot, size_t at) noexcept {
  if (slot.at != kAbsent) {
    words_ -= heap_[slot.at] + kRecordOverhead;
    --records_;
  }
  slot.at = at;
  if (at != kAbsent) {
    words_ += heap_[at] + kRecordOverhead;
    ++records_;
  }
}

void Store::grow_table() {
  const Lasting<Slot> old = std::exchange(slots_, Lasting<Slot>(slots_for(keys_ + 1)));
  for (const Slot& slot : old) {
    if (slot.key) slots_[slot_of(slot.key)] = slot;
  }
}

// Frees the records that were both written and replaced since the last commit.
void Store::drop_replaced() {
  Lasting<Word> kept;
  kept.reserve(words_);  // so that nothing below can fail
  for (Slot& slot : slots_) {
    if (!is_new(slot)) continue;
    const Word* record = &heap_[std::exchange(slot.at, committed_ + kept.size())];
    kept.insert(kept.end(), record, record + 1 + *record);
  }
  heap_.resize(committed_);
  heap_.insert(heap_.end(), kept.begin(), kept.end());
}

void Store::commit() noexcept {
  undo_ = Lasting<Slot>();
  committed_ = heap_.size();
  constexpr size_t kNotWorthMoving = 64;  // words
  // The capacity, unlike the size, still shows what was rolled back or dropped.
  if (heap_.capacity() <= 2 * words_ + kNotWorthMoving) return;
  try {
    // The keys come in the order of their hashes, so they would pile up at one end of a table that
    // still had to grow.
    Store compact;
    compact.slots_.resize(slots_for(records_));
    for_each([&](Word key, WordSpan words) { compact.put(key, words); });
    compact.undo_ = Lasting<Slot>();
    compact.committed_ = compact.heap_.size();
    *this = std::move(compact);
  } catch (const std::bad_alloc&) {
    return;  // the records are all there, and the next commit tries again
  }
}

void Store::roll_back() noexcept {
  for (; !undo_.empty(); undo_.pop_back())
    point(slots_[slot_of(undo_.back().key)], undo_.back().at);
  heap_.resize(committed_);
}

}  // namespace pkd::pim
