#include "base/radix_sort.hpp"

#include "base/parallel_algorithms.hpp"

namespace pkd {

void radix_sort(std::span<Keyed> items, Keyed* spare, size_t bits, size_t threads) {
  const size_t n = items.size();
  if (n < kLeastRadixSort || bits == 0) {
    std::ranges::stable_sort(items, {}, &Keyed::key);
    return;
  }
  const size_t passes = ceil_div(bits, radix_digit_bits(n));
  const size_t width = ceil_div(bits, passes);
  const size_t digits = size_t{1} << width;
  const size_t chunk =
      std::max(ceil_div(n, threads), std::min(n, 2 * digits));  // several items a counter
  const size_t chunks = ceil_div(n, chunk);
  const Buffer<size_t> next(chunks * digits);
  Keyed* from = items.data();
  Keyed* to = spare;
  for (size_t shift = 0; shift < bits; shift += width) {
    const auto each_item = [&](const auto& f) {
      parallel_blocks(n, chunk, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
        size_t* mine = &next[begin / chunk * digits];
        const size_t down = shift;
        const size_t mask = digits - 1;
        for (const Keyed& item : std::span(from + begin, from + end))
          f(mine[item.key >> down & mask], item);
      });
    };
    parallel_fill(next.data(), next.size(), threads, 0);
    each_item([](size_t& count, const Keyed& /*item*/) { ++count; });
    counts_to_places(next.data(), chunks, digits, threads);
    if (shift == 0) touch_pages(spare, n * sizeof(Keyed), threads);
    each_item([to](size_t& at, const Keyed& item) { to[at++] = item; });
    std::swap(from, to);
  }
  if (from == items.data()) return;
  parallel_blocks(n, chunk, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    std::copy(from + begin, from + end, to + begin);
  });
}

}  // namespace pkd
