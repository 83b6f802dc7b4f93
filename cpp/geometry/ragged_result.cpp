#include "geometry/ragged_result.hpp"

#include <algorithm>
#include <cstring>
#include <numeric>
#include <stdexcept>

#include "base/limits.hpp"

namespace pkd {
namespace {

// Rows land at random, so the copy looks ahead: first for their offsets, then for their places.
constexpr size_t kOffsetsAhead = 12;
constexpr size_t kPlacesAhead = 4;
constexpr size_t kMostPrefetched = 768;  // bytes of a row; the hardware follows the rest

// Pages start small for small calls, and reach a huge page in four steps.
constexpr size_t kFirstPageWords = 512;
constexpr size_t kPageGrowth = 8;
// Past a budget of bytes, rows are only counted. Long rows cost far less to count than to list, so
// little is lost by counting them early.
constexpr size_t kBudget = size_t{1} << 30;
constexpr size_t kLongRowWords = 16384;
constexpr size_t kLongRowBudget = size_t{16} << 20;
constexpr size_t kCheckEvery = size_t{32} << 20;  // bytes; asking the system reads several files

}  // namespace

HitSink::HitSink(size_t rows, size_t threads, HitsFormat format)
    : format_(format), pages_(threads) {
  require_memory(8 * double(rows));
  hits_.offsets = Buffer<int64_t>(rows + 1);
  std::ranges::fill(hits_.offsets, 0);
}

Hits HitSink::collect(size_t rows, size_t threads, HitsFormat format,
                      FunctionRef<void(HitSink&)> search) {
  HitSink sink(rows, threads, format);
  search(sink);
  if (sink.counting()) {
    sink.pages_ = PerThread<std::vector<Page>>(threads);
    sink.allocate_result();
    sink.counting_ = false;
    sink.in_place_ = true;
    search(sink);
    return std::move(sink.hits_);
  }
  sink.allocate_result();
  std::vector<Page*> pages;
  for (size_t thread = 0; thread < threads; ++thread) {
    for (Page& page : sink.pages_.get(thread)) pages.push_back(&page);
  }
  const size_t columns = format.distances ? 2 : 1;
  parallel_for(pages.size(), threads, [&](size_t task, size_t /*thread*/) {
    const Page& page = *pages[task];
    const int64_t* const end = page.words.data() + page.used;
    const auto next = [&](const int64_t* record) {
      return record + 2 + columns * size_t(record[1]);
    };
    const int64_t* far = page.words.data();
    const int64_t* near = far;
    const int64_t* record = far;
    for (size_t step = 0; record < end; ++step) {
      if (far < end) {
        simd::prefetch(&sink.hits_.offsets[size_t(*far)]);
        far = next(far);
      }
      if (step >= kOffsetsAhead - kPlacesAhead && near < end) {
        const int64_t at = sink.hits_.offsets[size_t(*near)];
        const size_t stride = format.labels ? format.words_per_hit() : 1;
        const size_t bytes =
            std::min<size_t>(8 * stride * size_t(near[1]) + simd::kCacheLine - 8, kMostPrefetched);
        simd::prefetch(sink.hits_.ids.data() + stride * size_t(at), bytes);
        if (format.distances && !format.labels)
          simd::prefetch(sink.hits_.distances.data() + at, bytes);
        if (format.labels) simd::prefetch(format.labels + *near);
        near = next(near);
      }
      if (step < kOffsetsAhead) continue;
      sink.place(size_t(record[0]), size_t(record[1]), record + 2, record + 2 + record[1]);
      record = next(record);
    }
  });
  return std::move(sink.hits_);
}

void HitSink::add(size_t row, const HitList& list, size_t thread) {
  const size_t count = list.size;
  if (in_place_) return place(row, count, list.ids.data(), list.distances.data());
  if (count == 0) return;
  set_count(row, count);
  const size_t words = 2 + (format_.distances ? 2 : 1) * count;
  Page* page = page_for(words, thread);
  if (!page) return;
  int64_t* record = page->words.data() + page->used;
  page->used += words;
  record[0] = int64_t(row);
  record[1] = int64_t(count);
  std::memcpy(record + 2, list.ids.data(), 8 * count);
  if (format_.distances) std::memcpy(record + 2 + count, list.distances.data(), 8 * count);
}

// Null once the budget is spent.
HitSink::Page* HitSink::page_for(size_t words, size_t thread) {
  std::vector<Page>& pages = pages_.get(thread);
  if (!pages.empty() && pages.back().used + words <= pages.back().words.size())
    return &pages.back();
  const size_t usual = pages.empty()
                           ? kFirstPageWords
                           : std::min(kPageGrowth * pages.back().words.size(), kHugePage / 8);
  const size_t budget = words > kLongRowWords ? kLongRowBudget : kBudget;
  words = std::max(words, usual);
  const size_t before = buffered_.fetch_add(8 * words);
  const size_t after = before + 8 * words;
  if (after > budget ||
      (after / kCheckEvery != before / kCheckEvery && available_memory() < 2 * after)) {
    counting_ = true;
    return nullptr;
  }
  return &pages.emplace_back(Page{Buffer<int64_t>(words)});
}

void HitSink::place(size_t row, size_t count, const void* ids, const void* distances) const {
  const int64_t at = hits_.offsets[row];
  if (size_t(hits_.offsets[row + 1] - at) != count) {
    throw std::runtime_error("the queries were changed by another thread during the call");
  }
  if (count == 0) return;
  if (format_.labels) {
    const size_t stride = format_.words_per_hit();
    const Id label = format_.labels[row];
    Id* record = &hits_.ids[stride * size_t(at)];
    for (size_t i = 0; i < count; ++i, record += stride) {
      record[0] = label;
      record[1] = static_cast<const Id*>(ids)[i];
      if (stride == 3) record[2] = static_cast<const int64_t*>(distances)[i];
    }
    return;
  }
  std::memcpy(hits_.ids.data() + at, ids, 8 * count);
  if (format_.distances) std::memcpy(hits_.distances.data() + at, distances, 8 * count);
}

void HitSink::allocate_result() {
  std::partial_sum(hits_.offsets.begin(), hits_.offsets.end(), hits_.offsets.begin());
  const auto total = size_t(hits_.offsets.end()[-1]);
  require_memory(double(total) * double(format_.bytes_per_hit()));
  hits_.ids = Buffer<Id>(format_.labels ? total * format_.words_per_hit() : total);
  if (format_.distances && !format_.labels) hits_.distances = Buffer<double>(total);
}

}  // namespace pkd
