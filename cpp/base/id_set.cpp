#include "base/id_set.hpp"

#include <atomic>
#include <numeric>
#include <tuple>

#include "base/columns.hpp"
#include "base/parallel_algorithms.hpp"

namespace pkd {
namespace {

constexpr size_t kIdsPerTask = 8192;  // or words of a bitmap

bool ascend(std::span<const Id> ids, size_t threads) {
  std::atomic<bool> so_far{true};
  parallel_blocks(ids.size() - 1, kStreamGrain, threads, [&](size_t i, size_t end, size_t) {
    if (!so_far) return;
    simd::Longs falls{};
    for (; i + simd::kLanes <= end; i += simd::kLanes)
      falls |= simd::load(&ids[i]) >= simd::load(&ids[i + 1]);
    while (i < end && ids[i] < ids[i + 1]) ++i;
    if (simd::bits(falls) || i < end) so_far = false;
  });
  return so_far;
}

}  // namespace

std::pair<Id, Id> id_range(std::span<const Id> ids, Workers workers) {
  return parallel_extent(ids.size(), kStreamGrain, workers.threads(ids.size(), kStreamGrain),
                         [ids](size_t i) { return ids[i]; });
}

IdSet::IdSet(std::span<const Id> ids, Workers workers) {
  if (ids.empty()) return;
  const size_t threads = workers.threads(ids.size(), kStreamGrain);
  const bool ascending = ascend(ids, threads);
  Id last = 0;
  std::tie(first_, last) = ascending ? std::pair(ids[0], ids.back()) : id_range(ids, workers);
  if (ascending && last - first_ == Id(ids.size() - 1)) {
    size_ = span_ = ids.size();
    return;
  }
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
  words_ = Buffer<uint64_t>(span_ / 64 + 1);
  ranks_ = Buffer<size_t>(words_.size());
  const size_t team = workers.threads(ids.size() + words_.size(), 2 * kIdsPerTask);
  set_bits(ids, team);
  touch_pages(ranks_.data(), ranks_.size() * sizeof(size_t), team);
  parallel_scan(
      words_.size(), kIdsPerTask, team,
      [&](size_t begin, size_t end) {
        size_t count = 0;
        for (const uint64_t word : words_.span().subspan(begin, end - begin))
          count += size_t(std::popcount(word));
        return count;
      },
      [&](size_t total) { size_ = total; },
      [words = words_.data(), ranks = ranks_.data()](size_t begin, size_t end, size_t before) {
        for (size_t w = begin; w < end; ++w)
          ranks[w] = std::exchange(before, before + size_t(std::popcount(words[w])));
      });
}

// Threads that write to one bitmap fight over its cache lines, so each share of the ids has a
// bitmap of its own, as long as those are smaller than the ids. Where that leaves many threads for
// each share, they do write to it together.
void IdSet::set_bits(std::span<const Id> ids, size_t threads) {
  constexpr size_t kWorthSharing = 8;  // threads; an atomic write costs several plain ones
  const size_t count = words_.size();
  const size_t parts = std::clamp<size_t>(ids.size() / count / 2, 1, threads);
  const size_t team = threads / parts >= kWorthSharing ? threads / parts : 1;
  const size_t each = ceil_div(ids.size(), parts);
  std::vector<Buffer<uint64_t>> others(ceil_div(ids.size(), each) - 1);
  parallel_blocks(ids.size(), each, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    uint64_t* const words =
        begin ? (others[begin / each - 1] = Buffer<uint64_t>(count)).data() : words_.data();
    parallel_blocks(count, kIdsPerTask, threads, [&](size_t from, size_t to, size_t /*thread*/) {
      std::fill(words + from, words + to, 0);
    });
    parallel_blocks(end - begin, kIdsPerTask, team,
                    [&, first = first_](size_t from, size_t to, size_t /*thread*/) {
                      const bool shared = team > 1;
                      for (const Id id : ids.subspan(begin + from, to - from))
                        set_bit(words, size_t(id - first), shared);
                    });
  });
  if (others.empty()) return;
  parallel_blocks(count, ceil_div(kStreamGrain, parts), threads,
                  [&, words = words_.data()](size_t begin, size_t end, size_t /*thread*/) {
                    for (const Buffer<uint64_t>& other : others)
                      std::transform(words + begin, words + end, other.data() + begin,
                                     words + begin, std::bit_or{});
                  });
}

IdSet IdSet::below(Id end) {
  IdSet all(std::span<const Id>{});
  all.size_ = all.span_ = size_t(end);
  return all;
}

Buffer<Id> IdSet::sorted(Workers workers) const {
  Buffer<Id> ids(size_);
  const size_t threads = workers.threads(size_, kStreamGrain);
  if (is_run()) {
    parallel_each(size_, threads,
                  [out = ids.data(), first = first_](size_t i) { out[i] = first + Id(i); });
    return ids;
  }
  std::ranges::copy(list_, ids.data());
  parallel_blocks(
      words_.size(), kStreamGrain / 64, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
        Id* out = ids.data() + ranks_[begin];
        for (size_t w = begin; w < end; ++w)
          for_each_bit(words_[w], [&](size_t bit) { *out++ = first_ + Id(64 * w + bit); });
      });
  return ids;
}

// With 16 bits a member, about one stranger in 16 passes the folded set.
constexpr size_t kMembersPerFoldedWord = 4;

IdFilter::IdFilter(const IdSet& set, Workers workers) : set_(set) {
  constexpr size_t kLeastFold = 8;  // shrinking it less does not repay the second test
  const size_t words = std::bit_ceil(set.size() / kMembersPerFoldedWord + 1);
  if (set.list_.empty() && set.words_.size() < kLeastFold * words) return;
  folded_ = Buffer<uint64_t>(words);
  const size_t wrap = words - 1;
  const size_t count = set.words_.size();
  const size_t block = std::max<size_t>(64, kIdsPerTask * words / (count + words));
  parallel_blocks(words, block, workers.threads(count, 2 * kIdsPerTask),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    // The set's word w belongs in word (w + shift) % words.
                    const size_t shift = size_t(set.first_) / 64 & wrap;
                    uint64_t* const folded = folded_.data();
                    const uint64_t* const unfolded = set.words_.data();
                    std::fill(folded + begin, folded + end, 0);
                    for (size_t lap = 0; lap < count + shift; lap += words) {
                      for (size_t at = std::max(lap + begin, shift);
                           at < std::min(lap + end, count + shift); ++at)
                        folded[at - lap] |= unfolded[at - shift];
                    }
                  });
  for (const Id id : set.list_) folded_[uint64_t(id) / 64 & wrap] |= uint64_t{1} << id % 64;
}

uint64_t IdFilter::members(const Id* ids, size_t count) const {
  if (set_.is_run()) {
    uint64_t found = 0;
    for (size_t i = 0; i < count; i += simd::kLanes) {
      const simd::Longs some = simd::load(ids + i);
      found |= uint64_t{simd::bits((some >= set_.first_) & (some < set_.first_ + Id(set_.size_)))}
               << i;
    }
    return found & simd::low_bits(count);
  }
  const auto test = [&](const uint64_t* words, const auto& bit_of) {
    uint64_t mask = 0;
    for (size_t base = 0; base < count; base += 8) {
      uint64_t eight = 0;
      unrolled<8>([&](auto i) PKD_LAMBDA {
        const uint64_t bit = bit_of(uint64_t(ids[base + 7 - i]));
        eight = 2 * eight + (words[bit / 64] >> bit % 64 & 1);
      });
      mask |= eight << base;
    }
    return mask & simd::low_bits(count);
  };
  if (!folded_.data()) {
    return test(set_.words_.data(), [first = uint64_t(set_.first_), span = set_.span_](
                                        uint64_t id) { return std::min(id - first, span); });
  }
  const uint64_t likely =
      test(folded_.data(), [wrap = 64 * folded_.size() - 1](uint64_t id) { return id & wrap; });
  uint64_t found = 0;
  for_each_bit(likely, [&](size_t i) { found |= uint64_t{set_.contains(ids[i])} << i; });
  return found;
}

}  // namespace pkd
