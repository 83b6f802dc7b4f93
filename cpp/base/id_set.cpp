#include "base/id_set.hpp"

namespace pkd {

IdSet::IdSet(std::span<const Id> ids) {
  if (ids.empty()) return;
  first_ = ids[0];
  Id last = first_;
  for (const Id id : ids) {
    first_ = std::min(first_, id);
    last = std::max(last, id);
  }
  span_ = uint64_t(last - first_) + 1;
  constexpr size_t kSparsest = 512;  // bits an id: clearing more would cost as much as sorting
  if (span_ / kSparsest > ids.size()) {
    list_.assign(ids.begin(), ids.end());
    std::ranges::sort(list_);
    list_.erase(std::unique(list_.begin(), list_.end()), list_.end());
    size_ = list_.size();
    return;
  }
  words_.resize(span_ / 64 + 1);
  ranks_.resize(words_.size());
  for (const Id id : ids) words_[uint64_t(id - first_) / 64] |= uint64_t{1} << ((id - first_) % 64);
  for (size_t w = 0; w < words_.size(); ++w) {
    ranks_[w] = size_;
    size_ += size_t(std::popcount(words_[w]));
  }
}

Buffer<Id> IdSet::sorted() const {
  Buffer<Id> ids(size_);
  Id* out = std::ranges::copy(list_, ids.data()).out;
  for (size_t w = 0; w < words_.size(); ++w) {
    for (uint64_t word = words_[w]; word; word &= word - 1) {
      *out++ = first_ + Id(64 * w) + std::countr_zero(word);
    }
  }
  return ids;
}

uint64_t IdSet::members(const Id* ids, size_t count) const {
  uint64_t found = 0;
  for (size_t i = count; i-- > 0;) found = 2 * found + contains(ids[i]);
  return found;
}

}  // namespace pkd
