#include "search/results/ragged_result.hpp"

#include <algorithm>
#include <cstring>
#include <numeric>
#include <stdexcept>

#include "base/limits.hpp"
#include "base/parallel_algorithms.hpp"

namespace pkd {
namespace {

// Rows land at random, so the copy looks ahead: first for their offsets, then for their places.
constexpr size_t kOffsetsAhead = 12;
constexpr size_t kPlacesAhead = 4;
constexpr size_t kMostPrefetched = 768;  // bytes of a row; the hardware follows the rest
// Records are prefetched this far ahead, since only a record tells where the next one starts.
constexpr size_t kWordsAhead = 512;

// Pages start small for small calls, and reach a huge page in four steps.
constexpr size_t kFirstPageWords = 512;
constexpr size_t kPageGrowth = 8;
constexpr size_t kWordsPerTask = 16384;  // to copy into place
// The bytes that may be buffered. Long rows cost far less to count than to list, so little is lost
// by giving up on them early.
constexpr size_t kBudget = size_t{1} << 30;
constexpr size_t kLongRowWords = 4096;
constexpr size_t kLongRowBudget = size_t{8} << 20;
constexpr size_t kCheckEvery = size_t{32} << 20;  // bytes; asking the system reads several files

// Copies ids to another width, and writes nothing past them.
template <class From, class To>
void convert(const From* from, size_t count, To* to) {
  constexpr size_t kStep = 4;
  using In [[gnu::vector_size(kStep * sizeof(From))]] = From;
  using Out [[gnu::vector_size(kStep * sizeof(To))]] = To;
  if (count < kStep) {
    for (size_t i = 0; i < count; ++i) to[i] = To(from[i]);
    return;
  }
  for (size_t i = 0; i < count; i += kStep) {
    const size_t at = std::min(i, count - kStep);
    In in;
    std::memcpy(&in, from + at, sizeof in);
    const Out out = __builtin_convertvector(in, Out);
    std::memcpy(to + at, &out, sizeof out);
  }
}

}  // namespace

Hits HitSink::collect(size_t rows, size_t threads, HitsFormat format, List list, Count count,
                      size_t full_row) {
  require_memory(8 * double(rows));
  Buffer<int64_t> offsets(rows + 1);
  parallel_fill(offsets.data(), offsets.size(), threads, 0);
  HitSink sink(Mode::kBuffer, {offsets.data() + 1}, threads, format);
  sink.hits_.offsets = std::move(offsets);
  try {
    list(sink);
  } catch (const OverBudget&) {
    sink.drop_pages();
    count_within_memory(sink.counts_.counts, rows, threads, double(format.bytes_per_hit()), count,
                        full_row);
  }
  sink.allocate_result();
  sink.mode_ == Mode::kPlace ? list(sink) : sink.place_pages();
  return std::move(sink.hits_);
}

Hits HitSink::collect(size_t rows, size_t threads, HitsFormat format, List list) {
  return collect(rows, threads, format, list,
                 [&](const RowCounts& counts) { count_by_listing(list, counts); });
}

void HitSink::count_by_listing(List list, const RowCounts& counts) {
  HitSink counter(Mode::kCount, counts, 1, {});
  list(counter);
}

void HitSink::count_within_memory(int64_t* counts, size_t rows, size_t threads,
                                  double bytes_per_hit, Count count, size_t full_row) {
  release_spare_pages();
  RunningTotal total(size_t(double(available_memory()) / bytes_per_hit), threads);
  try {
    count({counts, &total});
  } catch (const RunningTotal::Exceeded& so_far) {
    // The first rows may be a dense clump, so they say little of the rest unless they are all full.
    const bool all_full = so_far.hits == so_far.rows * full_row;
    throw OutOfMemory("the result", double(so_far.hits) * bytes_per_hit,
                      double(so_far.rows) / double(rows),
                      all_full ? double(rows) * double(full_row) * bytes_per_hit : 0);
  }
}

void HitSink::add(size_t row, const HitList& list, size_t thread) {
  const size_t count = list.size;
  if (mode_ == Mode::kPlace) return place(row, count, list.ids.data(), list.distances.data());
  if (mode_ == Mode::kCount) return counts_.set(row, count, thread);
  if (count == 0) return;
  counts_.counts[row] = int64_t(count);
  const size_t words = record_words(count);
  Page& page = page_for(words, thread);
  if (page.used > (page.task_starts.empty() ? 0 : page.task_starts.back()) + kWordsPerTask)
    page.task_starts.push_back(page.used);
  int64_t* record = page.words.data() + page.used;
  page.used += words;
  record[0] = int64_t(row);
  record[1] = int64_t(count);
  format_.small_ids ? convert(list.ids.data(), count, reinterpret_cast<uint32_t*>(record + 2))
                    : convert(list.ids.data(), count, record + 2);
  if (format_.distances)
    std::memcpy(record + 2 + id_words(count), list.distances.data(), 8 * count);
}

HitSink::Page& HitSink::page_for(size_t words, size_t thread) {
  std::vector<Page>& pages = pages_.get(thread);
  if (!pages.empty() && pages.back().used + words <= pages.back().words.size()) return pages.back();
  const size_t usual = pages.empty()
                           ? kFirstPageWords
                           : std::min(kPageGrowth * pages.back().words.size(), kHugePage / 8);
  const size_t budget = words > kLongRowWords ? kLongRowBudget : kBudget;
  words = std::max(words, usual);
  const size_t before = buffered_.fetch_add(8 * words);
  const size_t after = before + 8 * words;
  if (after > budget ||
      (after / kCheckEvery != before / kCheckEvery && available_memory() < 2 * after))
    throw OverBudget{};
  return pages.emplace_back(Page{Buffer<int64_t>(words)});
}

void HitSink::place_pages() {
  const ProgressPhase phase("collecting results");
  std::vector<std::pair<const int64_t*, const int64_t*>> tasks;
  for (size_t thread = 0; thread < threads_; ++thread) {
    for (const Page& page : pages_.get(thread)) {
      const int64_t* begin = page.words.data();
      for (const size_t start : page.task_starts)
        begin = tasks.emplace_back(begin, page.words.data() + start).second;
      tasks.emplace_back(begin, page.words.data() + page.used);
    }
  }
  parallel_for(tasks.size(), threads_, [&](size_t task, size_t /*thread*/) {
    place_records(tasks[task].first, tasks[task].second);
  });
  parallel_for(threads_, buffered_ > kHugePage ? threads_ : 1,
               [&](size_t owner, size_t /*thread*/) { pages_.get(owner).clear(); });
}

void HitSink::place_records(const int64_t* record, const int64_t* end) const {
  const auto next = [&](const int64_t* at) { return at + record_words(size_t(at[1])); };
  const int64_t* far = record;
  const int64_t* near = record;
  for (size_t step = 0; record < end; ++step) {
    if (far < end) {
      simd::prefetch(&hits_.offsets[size_t(*far)]);
      const size_t words = record_words(size_t(far[1]));
      if (words < kWordsAhead && kWordsAhead + words < size_t(end - far))
        simd::prefetch(far + kWordsAhead, 8 * words);
      far += words;
    }
    if (step >= kOffsetsAhead - kPlacesAhead && near < end) {
      prefetch_hits(size_t(*near));
      near = next(near);
    }
    if (step < kOffsetsAhead) continue;
    const auto row = size_t(record[0]);
    const auto count = size_t(record[1]);
    const int64_t* const distances = record + 2 + id_words(count);
    format_.small_ids ? place(row, count, reinterpret_cast<const uint32_t*>(record + 2), distances)
                      : place(row, count, record + 2, distances);
    record = next(record);
  }
}

template <class T>
void HitSink::place(size_t row, size_t count, const T* ids, const void* distances) const {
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
      record[1] = ids[i];
      if (stride == 3) record[2] = static_cast<const int64_t*>(distances)[i];
    }
    return;
  }
  convert(ids, count, hits_.ids.data() + at);
  if (format_.distances) std::memcpy(hits_.distances.data() + at, distances, 8 * count);
}

void HitSink::prefetch_hits(size_t row) const {
  const int64_t at = hits_.offsets[row];
  const size_t stride = format_.labels ? format_.words_per_hit() : 1;
  const size_t bytes = std::min(
      8 * stride * size_t(hits_.offsets[row + 1] - at) + simd::kCacheLine - 8, kMostPrefetched);
  simd::prefetch(hits_.ids.data() + stride * size_t(at), bytes);
  if (format_.distances && !format_.labels) simd::prefetch(hits_.distances.data() + at, bytes);
  if (format_.labels) simd::prefetch(format_.labels + row);
}

// The rows will have to be found again.
void HitSink::drop_pages() {
  pages_.reset(threads_);
  mode_ = Mode::kPlace;
}

void HitSink::allocate_result() {
  parallel_partial_sum(hits_.offsets.data(), hits_.offsets.size(), threads_);
  const auto total = size_t(hits_.offsets.end()[-1]);
  // Each of the two arrays may be rounded up to huge pages, and aligned to one.
  if (const double bytes = double(total) * double(format_.bytes_per_hit());
      !fits_in_memory(bytes + 4 * double(kHugePage))) {
    drop_pages();
    require_memory(bytes);
  }
  hits_.ids = Buffer<Id>(format_.labels ? total * format_.words_per_hit() : total);
  if (format_.distances && !format_.labels) hits_.distances = Buffer<double>(total);
  touch_pages(hits_.ids.data(), 8 * hits_.ids.size(), threads_);
  touch_pages(hits_.distances.data(), 8 * hits_.distances.size(), threads_);
}

}  // namespace pkd
