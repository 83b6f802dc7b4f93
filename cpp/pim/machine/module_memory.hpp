// One structure's share of a module's memory: records of words, found by key in a flat table.
//
// Committed records are never overwritten, so that a failed call can be rolled back without memory.
// That is a service of the simulator, and is not charged to the module.
#pragma once

#include "pim/machine/message.hpp"

namespace pkd::pim {

class Store {
 public:
  // A key, a length and a slot in the table.
  static constexpr size_t kRecordOverhead = 3;

  // Null data if there is no such record. Valid until the next change. Keys are not 0.
  [[nodiscard]] WordSpan find(Word key) const;
  // `words` must not lie in this store.
  void put(Word key, WordSpan words);
  void erase(Word key);

  [[nodiscard]] size_t words() const { return words_; }
  [[nodiscard]] size_t records() const { return records_; }

  template <class F>
  void for_each(const F& f) const {
    for (const Slot& slot : slots_) {
      if (slot.at != kAbsent) f(slot.key, record_at(slot.at));
    }
  }

  void commit() noexcept;
  void roll_back() noexcept;

 private:
  template <class T>
  using Lasting = CheckedVector<T, Lifetime::kStructure>;

  static constexpr size_t kAbsent = SIZE_MAX;
  struct Slot {
    Word key = 0;
    size_t at = kAbsent;
  };

  [[nodiscard]] WordSpan record_at(size_t at) const { return {heap_.data() + at + 1, heap_[at]}; }
  [[nodiscard]] size_t slot_of(Word key) const;
  // Whether its record was written since the last commit. An undo never needs such a record.
  [[nodiscard]] bool is_new(const Slot& slot) const {
    return slot.at != kAbsent && slot.at >= committed_;
  }
  void point(Slot& slot, size_t at) noexcept;
  void grow_table();
  void drop_replaced();

  Lasting<Slot> slots_;  // open addressing; an erased key keeps its slot until compaction
  size_t keys_ = 0;
  Lasting<Word> heap_;    // each record is its length, then its words
  size_t committed_ = 0;  // the heap's size at the last commit
  Lasting<Slot> undo_;
  size_t words_ = 0;
  size_t records_ = 0;
};

}  // namespace pkd::pim
