#include "base/id_set.hpp"

#include "base/columns.hpp"

namespace pkd {

std::pair<Id, Id> id_range(std::span<const Id> ids, Workers workers) {
  return parallel_extent(ids.size(), kStreamGrain, workers.threads(ids.size(), kStreamGrain),
                         [ids](size_t i) { return ids[i]; });
}

IdSet::IdSet(std::span<const Id> ids, Workers workers) {
  if (ids.empty()) return;
  Id last = 0;
  std::tie(first_, last) = id_range(ids, workers);
  first_ -= first_ % 64;  // so that an id's bit within its word is the same in every set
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
  // Each thread reads all the ids and sets its own words, which costs less than sharing them.
  const size_t threads = workers.threads(ids.size(), kStreamGrain);
  parallel_blocks(words_.size(), ceil_div(words_.size(), threads), threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    uint64_t elsewhere[8]{};
                    uint64_t* const mine = &words_[begin];
                    const Id base = first_ + Id(64 * begin);
                    for (const Id id : ids) {
                      const uint64_t word = uint64_t(id - base) / 64;
                      uint64_t* const places[2] = {&elsewhere[word % 8],
                                                   mine + std::min<uint64_t>(word, end - begin)};
                      *places[word < end - begin] |= uint64_t{1} << id % 64;
                    }
                  });
  for (size_t w = 0; w < words_.size(); ++w) {
    ranks_[w] = size_;
    size_ += size_t(std::popcount(words_[w]));
  }
}

IdSet IdSet::below(Id end) {
  IdSet all(std::span<const Id>{});
  all.size_ = all.span_ = size_t(end);
  all.words_.assign(all.span_ / 64, ~uint64_t{0});
  all.words_.push_back((uint64_t{1} << end % 64) - 1);
  return all;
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

// With 16 bits a member, about one stranger in 16 passes the folded set.
constexpr size_t kMembersPerFoldedWord = 4;

IdFilter::IdFilter(const IdSet& set)
    : set_(set), folded_(std::bit_ceil(set.size() / kMembersPerFoldedWord + 1)) {
  const size_t wrap = folded_.size() - 1;
  for (size_t w = 0; w < set.words_.size(); ++w)
    folded_[(w + size_t(set.first_) / 64) & wrap] |= set.words_[w];
  for (const Id id : set.list_) folded_[uint64_t(id) / 64 & wrap] |= uint64_t{1} << id % 64;
}

uint64_t IdFilter::members(const Id* ids, size_t count) const {
  const uint64_t* folded = folded_.data();
  const size_t wrap = folded_.size() - 1;
  uint64_t likely = 0;
  for (size_t base = 0; base < count; base += 8) {
    uint64_t eight = 0;
#pragma GCC unroll 8
    for (size_t i = 8; i-- > 0;) {
      const auto bit = uint64_t(ids[base + i]);
      eight = 2 * eight + (folded[bit / 64 & wrap] >> bit % 64 & 1);
    }
    likely |= eight << base;
  }
  uint64_t found = 0;
  for_each_bit(likely & simd::low_bits(count),
               [&](size_t i) { found |= uint64_t{set_.contains(ids[i])} << i; });
  return found;
}

}  // namespace pkd
