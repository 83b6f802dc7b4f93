#include "search/pairs/sparse_pairs.hpp"

#include <atomic>
#include <bit>
#include <numeric>

#include "base/parallel_algorithms.hpp"
#include "search/pairs/leaf_pairs.hpp"
#include "search/planner.hpp"

namespace pkd {
namespace {

constexpr size_t kPointsPerPairThread = 1024;

struct Pair {
  uint32_t row;
  uint32_t id;
};

using Lists = std::vector<std::vector<Pair>>;  // one for each task

// The pairs that all the tasks together may find.
struct Allowance {
  [[nodiscard]] bool is_exceeded() const { return found.load(std::memory_order_relaxed) > most; }

  size_t most = 0;
  std::atomic<size_t> found{0};
};

template <class Metric, class Open>
class PairLister {
 public:
  using Part = Storage::Part;

  PairLister(const DualWalk& walk, const Metric& metric, const Open& open, double bound,
             const IdSet& firsts, Allowance& allowance)
      : storage_(walk.first()),
        leaves_(walk, metric, open, bound),
        bound_(bound),
        firsts_(firsts),
        allowance_(allowance) {}

  bool keep(Part a, Part b) {
    return !stopped_ && leaves_.with_metric(*a.node, *b.node, [&](const auto& metric) PKD_LAMBDA {
      return min_distance(metric, box_of(*a.node, metric.dims()), box_of(*b.node, metric.dims())) <=
             bound_;
    });
  }

  void leaf(Part a, std::span<const Part> others) {
    for (const Part b : others) {
      leaves_.with_metric(*a.node, *b.node,
                          [&](const auto& metric) { list_leaves(metric, *a.node, *b.node); });
    }
  }

  void flush() {
    const size_t count = std::exchange(pending_count_, 0);
    allowance_.found.fetch_add(count, std::memory_order_relaxed);
    stopped_ = allowance_.is_exceeded();
    size_t size = pairs.size();
    pairs.resize(size + count);
    for (const Id both : std::span(pending_, count)) {
      const auto a = uint32_t(both);
      const auto b = uint32_t(both >> 32);
      const uint32_t lower = b < a ? b : a;
      if (firsts_.contains(lower)) pairs[size++] = {uint32_t(firsts_.rank(lower)), a ^ b ^ lower};
    }
    pairs.resize(size);
  }

  std::vector<Pair> pairs;

 private:
  static constexpr size_t kPending = 1024;  // pairs; they stay in the first-level cache

  template <class M>
  [[gnu::noinline]] void list_leaves(const M& metric, const Node& a, const Node& b) {
    const Id* const ids = storage_.leaf(a).ids;
    for (size_t base = 0; base < a.size && !stopped_; base += Block::kCapacity) {
      const uint64_t near = leaves_.near(metric, a, base, b);
      if (!leaves_.can_stream(metric, a, b)) {
        for_each_bit(near, [&](size_t i) { list_point(metric, a, base + i, b); });
        continue;
      }
      Id* out = pending_ + pending_count_;
      for_each_bit(near, [&](size_t i) PKD_LAMBDA {
        const Id own = ids[base + i] << 32;
        const auto take = [&](const Id* found, simd::Doubles /*measured*/, unsigned within)
                              PKD_LAMBDA {
                                compress(out, simd::load(found) | own, within);
                                out += simd::count(within);
                              };
        leaves_.stream(metric, a, base + i, b, take, &a == &b ? base + i : SIZE_MAX);
      });
      pending_count_ = size_t(out - pending_);
      if (pending_count_ >= kPending) flush();
    }
  }

  template <class M>
  [[gnu::noinline]] void list_point(const M& metric, const Node& a, size_t slot, const Node& b) {
    const Id own = storage_.leaf(a).ids[slot];
    const auto take = [&](const Block& block) {
      for_each_bit(block.near, [&](size_t i) {
        pending_[pending_count_] = own << 32 | block.ids[i];
        pending_count_ += &a != &b || block.ids[i] > own;
      });
      if (pending_count_ >= kPending) flush();
      return !stopped_;
    };
    leaves_.scan(metric, a, slot, b, take, {.distances = false});
  }

  const Storage& storage_;
  LeafPairs<Metric, Open> leaves_;
  double bound_;
  const IdSet& firsts_;
  Allowance& allowance_;
  bool stopped_ = false;
  size_t pending_count_ = 0;
  Id pending_[kPending + kMostStreamed];  // two ids each
};

// A sample of the tasks goes first, so that little is lost where the pairs are many. The whole may
// have twice as many a point as the sample may.
std::optional<Lists> list_pairs(const Tree& tree, const IdSet& firsts, const RadiusOptions& options,
                                size_t most_each, Workers workers) {
  constexpr size_t kTasksPerSample = 32;
  const Storage& storage = tree.storage();
  std::vector<Storage::Part> tasks = dual_tasks(storage);
  const size_t sampled = ceil_div(tasks.size(), kTasksPerSample);
  size_t sampled_points = 0;
  for (size_t i = 0; i < sampled; ++i) {
    std::swap(tasks[i], tasks[(2 * i + 1) * tasks.size() / (2 * sampled)]);
    sampled_points += tasks[i].node->size;
  }
  Lists lists(tasks.size());
  Allowance allowance;
  const double radius = options.radii[0];
  with_dual_metric(tree, tree, options.norm, radius, [&]<class Metric>(const Metric& metric) {
    with_open_metric(metric, options.norm, [&]<class Open>(const Open& open) {
      const auto run = [&](size_t begin, size_t end, size_t points) {
        allowance.most = most_each * points;
        parallel_for(end - begin, workers.threads(points, kPointsPerPairThread),
                     [&](size_t i, size_t /*thread*/) {
                       if (allowance.is_exceeded()) return;
                       DualWalk walk(storage, storage, /*is_symmetric=*/true);
                       const auto lister = std::make_unique<PairLister<Metric, Open>>(
                           walk, metric, open, reduce_radius(metric, radius), firsts, allowance);
                       walk.run(tasks[begin + i], *lister);
                       lister->flush();
                       lists[begin + i] = std::move(lister->pairs);
                     });
        return !allowance.is_exceeded();
      };
      if (run(0, sampled, sampled_points)) run(sampled, tasks.size(), 2 * tree.size());
    });
  });
  return allowance.is_exceeded() ? std::nullopt : std::optional(std::move(lists));
}

// The pairs, in buckets of consecutive rows.
struct Buckets {
  Buckets(Lists lists, size_t rows, size_t threads) {
    constexpr size_t kLeastShift = 8;
    constexpr size_t kMostBuckets = 512;  // more places than this do not stay in the cache
    shift = std::max(kLeastShift, size_t(std::bit_width(rows / kMostBuckets)));
    const size_t count = (rows >> shift) + 1;
    const Buffer<size_t> places(lists.size() * count);
    parallel_for(lists.size(), threads, [&, down = shift](size_t task, size_t /*thread*/) {
      size_t* const counts = &places[task * count];
      std::fill_n(counts, count, 0);
      for (const Pair pair : lists[task]) ++counts[pair.row >> down];
    });
    counts_to_places(places.data(), lists.size(), count, threads);
    starts.assign(places.begin(), places.begin() + count);
    starts.push_back(0);
    for (const std::vector<Pair>& list : lists) starts.back() += list.size();
    pairs = Buffer<Pair>(starts.back());
    touch_pages(pairs.data(), pairs.span().size_bytes(), threads);
    parallel_for(lists.size(), threads,
                 [&, down = shift, out = pairs.data()](size_t task, size_t /*thread*/) {
                   size_t* const next = &places[task * count];
                   for (const Pair pair : std::exchange(lists[task], {}))
                     out[next[pair.row >> down]++] = pair;
                 });
  }

  size_t shift;                // from a row to its bucket
  std::vector<size_t> starts;  // of each bucket, and then the end of the last
  Buffer<Pair> pairs;
};

// A counting sort of one bucket, in cache.
void write_bucket(const Buckets& buckets, size_t bucket, const RadiusOptions& options, Hits& hits) {
  const size_t first = bucket << buckets.shift;
  const size_t rows = std::min(size_t{1} << buckets.shift, hits.offsets.size() - 1 - first);
  const size_t start = buckets.starts[bucket];
  const std::span<const Pair> pairs =
      buckets.pairs.span().subspan(start, buckets.starts[bucket + 1] - start);
  std::vector<size_t> ends(rows + 1);  // Placing the pairs moves each row's start up to its end.
  for (const Pair pair : pairs) ++ends[pair.row - first + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  const Buffer<uint32_t> ids(pairs.size());
  for (const Pair pair : pairs) ids[ends[pair.row - first]++] = pair.id;
  const Id* const labels = options.format.labels;
  Id* out = hits.ids.data() + start * options.format.words_per_hit();
  HitList found;
  for (size_t row = 0, at = 0; row < rows; at = ends[row++]) {
    hits.offsets[first + row + 1] = int64_t(start + ends[row]);
    if (at == ends[row]) continue;
    found.size = 0;
    found.make_room(ends[row] - at);
    found.size = ends[row] - at;
    std::copy_n(&ids[at], found.size, found.ids.data());
    if (options.order == HitOrder::kById) found.sort_by_id(false);
    for (const Id id : found.ids.first(found.size)) {
      if (labels) *out++ = labels[first + row];
      *out++ = id;
    }
  }
}

}  // namespace

std::optional<Hits> sparse_pairs(const Tree& tree, std::span<const Id> firsts,
                                 const RadiusOptions& options, Workers workers) {
  const size_t most_each = sparse_pairs_budget(tree);
  if (most_each == 0 || tree.size() == 0 || tree.issued() > UINT32_MAX ||
      options.radii.size() != 1 || options.sphere != 0 || options.format.distances ||
      options.most < tree.size() || options.order == HitOrder::kByDistance)
    return std::nullopt;
  const ProgressPhase phase("searching");
  std::optional<Lists> lists =
      list_pairs(tree, IdSet(firsts, workers), options, most_each, workers);
  if (!lists) return std::nullopt;
  const ProgressPhase collecting("collecting results");
  const size_t threads = workers.threads(tree.size(), 4 * kPointsPerPairThread);
  const Buckets buckets(std::move(*lists), firsts.size(), threads);
  const size_t count = buckets.pairs.size();
  require_memory(double(count) * double(options.format.bytes_per_hit()));
  Hits hits{
      Buffer<int64_t>(firsts.size() + 1), Buffer<Id>(count * options.format.words_per_hit()), {}};
  touch_pages(hits.ids.data(), hits.ids.span().size_bytes(), threads);
  hits.offsets[0] = 0;
  parallel_for(buckets.starts.size() - 1, threads, [&](size_t bucket, size_t /*thread*/) {
    write_bucket(buckets, bucket, options, hits);
  });
  return hits;
}

}  // namespace pkd
