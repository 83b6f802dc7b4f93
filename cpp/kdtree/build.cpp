#include "kdtree/build.hpp"

#include <functional>

#include "base/instrumentation.hpp"
#include "kdtree/tree.hpp"

namespace pkd {
namespace {

// Buckets this small cost more to sample than the base case would take to split them.
constexpr size_t kSmallestBucket = 4096;

// The Pkd-tree paper's sigma.
size_t samples_per_bucket() { return overrides.samples_per_bucket.value_or(32); }

template <class T>
bool all_equal(Rows<T> rows) {
  for (size_t i = 1; i < rows.size; ++i) {
    if (!std::equal(rows[0], rows[0] + rows.dims, rows[i])) return false;
  }
  return true;
}

template <class T>
Skeleton sampled_skeleton(Rows<T> rows, Rows<T> more, size_t levels, size_t threads) {
  const size_t count = samples_per_bucket() << levels;
  const size_t of_more = count * more.size / (rows.size + more.size);
  std::vector<T> samples = sample(rows, count - of_more, threads);
  for (const T value : sample(more, of_more, threads)) samples.push_back(value);
  return build_skeleton(Rows<T>{samples.data(), count, rows.dims}, levels, threads);
}

template <class T>
Skeleton sampled_skeleton(const MadeRows<T>& rows, size_t levels, size_t threads) {
  const size_t count = samples_per_bucket() << levels;
  std::vector<T> samples(count * rows.dims);
  Random random(rows.size);
  for (size_t i = 0; i < count; ++i) {
    const size_t row = random.below(rows.size);
    rows.make(row, row + 1, &samples[i * rows.dims]);
  }
  return build_skeleton(Rows<T>{samples.data(), count, rows.dims}, levels, threads);
}

size_t sieve_levels(size_t n) {
  return std::min(Skeleton::levels_for(n, kSmallestBucket),
                  overrides.sieve_levels.value_or(SIZE_MAX));
}

}  // namespace

// A subtree that is still to be built.
template <class T>
struct Builder<T>::Job {
  Node* node;
  Rows<T> rows;
  Rows<T> more{};  // only until the first sieve has brought them together
  // The memory of the rows, if it is freed with the last job that has rows in it.
  std::shared_ptr<Buffer<char>> memory{};
  // If not null, `rows` has no data, and this skeleton of them splits.
  const MadeRows<T>* made = nullptr;
  const Skeleton* skeleton = nullptr;
  bool in_arena = false;  // the arena owns the rows' memory, and is offered it once they are read
  bool is_top = false;
  bool sampling_failed = false;
  bool lopsided = false;  // the sieve before has left most of its rows here

  [[nodiscard]] size_t size() const { return rows.size + more.size; }
};

// What the sieves of one subtree have made.
template <class T>
struct Builder<T>::Round {
  std::vector<Job> jobs;
  std::vector<Node*> inner;  // parents before their children
  Buffer<char>* spare;       // for the first sieve's rows, or null
};

template <class T>
void Builder<T>::build(Rows<T> rows, Node& root, size_t threads, Rows<T> more) {
  build_job({.node = &root, .rows = rows, .more = more, .is_top = true}, threads);
}

template <class T>
void Builder<T>::build(Rows<T> rows, Buffer<char> memory, Node& root, size_t threads) {
  Job top{.node = &root, .rows = rows, .is_top = true};
  top.memory = std::make_shared<Buffer<char>>(std::move(memory));
  build_job(std::move(top), threads);
}

template <class T>
void Builder<T>::build(const MadeRows<T>& made, Node& root, size_t threads) {
  constexpr size_t kFewRows = size_t{1} << 20;  // whose memory matters less than making them twice
  Rows<T> rows{nullptr, made.size, made.dims};
  if (made.size > kFewRows) {
    const Skeleton top = sampled_skeleton(made, sieve_levels(made.size), threads);
    if (top.splits(1)) {
      return build_by_sieving(
          {.node = &root, .rows = rows, .made = &made, .skeleton = &top, .is_top = true}, threads);
    }
  }
  const Buffer<T> all(made.size * made.dims);
  parallel_blocks(made.size, kSmallestBucket, threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    made.make(begin, end, &all[begin * made.dims]);
                  });
  rows.data = all.data();
  build(rows, root, threads);
}

template <class T>
void Builder<T>::build_job(Job job, size_t threads) {
  if (fits_base_case(job) || is_costly_to_move(job)) return build_base_case(job, threads);
  build_by_sieving(std::move(job), threads);
}

// The top of a tree is sieved even if it fits in cache, so that there are tasks to share.
template <class T>
bool Builder<T>::fits_base_case(const Job& job) const {
  // A base case needs twice this for itself, on each thread that runs one.
  constexpr size_t kCacheBytes = size_t{1} << 20;
  const size_t in_cache =
      std::max(kSmallestBucket, kCacheBytes / (storage_.dims() * sizeof(T) + sizeof(Id)));
  return !job.more.size &&
         job.rows.size <= std::max(job.is_top ? kParallelBuild : in_cache, balance_.leaf_size);
}

// A sieve copies whole rows, where the base case moves only the numbers of wide ones. That is
// cheaper for very wide rows, unless they are so many that only a sieve keeps the threads busy. It
// is also cheaper where ties make splits lopsided, since a sieve for each axis might follow.
template <class T>
bool Builder<T>::is_costly_to_move(const Job& job) const {
  constexpr size_t kVeryWideRow = 512;  // bytes
  constexpr size_t kFewRows = 16 * kSmallestBucket;
  if (job.more.size || job.size() > Settings::kMaxLeafSize) return false;
  return job.lopsided ? BaseCase<T>::is_wide(storage_.dims())
                      : storage_.dims() * sizeof(T) >= kVeryWideRow && job.size() <= kFewRows;
}

// Sieves the rows into buckets, and builds those side by side, each of them in parallel too. A
// bucket with over half of the rows is sieved again here instead, which keeps the recursion shallow
// however deep ties make the tree. The other buckets are finished before that, since each keeps the
// memory of its whole round alive.
template <class T>
void Builder<T>::build_by_sieving(Job top, size_t threads) {
  const size_t half = top.size() / 2;
  const auto spare = spare_memory_.borrow();
  Round round{{}, {}, top.is_top ? nullptr : &*spare};
  for (std::optional<Job> large = std::move(top); large;) {
    sieve_round(*large, round, threads);
    large.reset();
    for (Job& job : round.jobs) job.lopsided = job.size() > half + half / 2;
    const auto next = std::ranges::find_if(round.jobs, [&](const Job& job) {
      return job.size() > half && !fits_base_case(job) && !is_costly_to_move(job);
    });
    if (next != round.jobs.end()) {
      large = std::move(*next);
      round.jobs.erase(next);
    }
    build_jobs(std::exchange(round.jobs, {}), threads);
  }
  for (size_t i = round.inner.size(); i-- > 0;) storage_.refit(*round.inner[i]);
}

// The largest go first, so that the last tasks are short. A bucket that is being sieved needs its
// memory twice, so only some are taken at a time; the other threads help within those.
template <class T>
void Builder<T>::build_jobs(std::vector<Job> jobs, size_t threads) {
  constexpr size_t kBucketsPerOneInHand = 16;
  if (threads > 1) std::ranges::stable_sort(jobs, std::greater{}, &Job::size);
  const auto small =
      std::ranges::find_if(jobs, [&](const Job& job) { return fits_base_case(job); });
  const auto build_all = [&](std::span<Job> some, size_t in_hand) {
    parallel_for(some.size(), std::min(threads, in_hand), [&](size_t task, size_t /*thread*/) {
      build_job(std::move(some[task]), threads);
    });
  };
  build_all({jobs.begin(), small}, std::max<size_t>(2, jobs.size() / kBucketsPerOneInHand));
  build_all({small, jobs.end()}, threads);
}

// Wide rows that do not fit in cache are split here into subtrees, which are built side by side.
template <class T>
void Builder<T>::build_base_case(const Job& job, size_t threads) {
  constexpr size_t kSubtrees = 32;
  const auto base_case = base_cases_.borrow(storage_, balance_);
  base_case->load(job.rows, job.in_arena);
  release_rows(job);
  if (!is_costly_to_move(job)) return base_case->build(*job.node, *storage_.arena().borrow());
  const size_t deferred_size = std::max(job.size() / kSubtrees, 4 * Settings::kFastLeafSize);
  const auto deferred = base_case->split(*job.node, deferred_size, *storage_.arena().borrow());
  parallel_for(deferred.size(), threads, [&](size_t task, size_t /*thread*/) {
    const auto helper = base_cases_.borrow(storage_, balance_);
    helper->load(*base_case, deferred[task].members);
    helper->build(*deferred[task].node, *storage_.arena().borrow());
  });
  base_case->refit();
}

// Not inlined, so that the skeleton does not stay on the stack during the recursion.
template <class T>
[[gnu::noinline]] void Builder<T>::sieve_round(const Job& job, Round& round, size_t threads) {
  const Rows<T> rows = job.rows;
  const size_t n = job.size();
  const size_t levels = sieve_levels(n);
  const bool samples = !job.sampling_failed && samples_per_bucket() > 0;
  Skeleton skeleton = job.made  ? *job.skeleton
                      : samples ? sampled_skeleton(rows, job.more, levels, threads)
                                : Skeleton(levels);
  const bool exact = !skeleton.splits(1) && !job.more.size;
  if (exact && all_equal(rows)) return make_heavy_leaf(job);
  if (exact) skeleton = build_skeleton(rows, 1, 1);

  // The leaves of a large tree reuse the memory of the first sieve, which spares the system
  // clearing as much again. In a small one, too much of it would be left over at the ends of the
  // buckets.
  constexpr size_t kBucketsToReuse = 32;
  constexpr size_t kBytesToReuse = 4 * kHugePage;  // wide rows fill this with fewer buckets
  const size_t bytes = n * Rows<T>::tagged_stride(rows.dims) * sizeof(T);
  const bool large = skeleton.buckets() >= kBucketsToReuse || bytes >= kBytesToReuse;
  Job sieved{.node = job.node, .rows = {}, .in_arena = job.is_top && !exact && large};
  Buffer<char>* memory = std::exchange(round.spare, nullptr);
  if (memory) {
    memory->ensure(bytes);
  } else {
    memory = (sieved.memory = std::make_shared<Buffer<char>>(bytes)).get();
  }
  T* const out = reinterpret_cast<T*>(memory->data());
  if (sieved.in_arena) storage_.arena().adopt(std::move(*memory));
  sieved.rows = Rows<T>::tagged(out, n, rows.dims);

  const BucketOffsets offsets = job.made ? sieve(skeleton, *job.made, out, threads)
                                         : sieve(skeleton, rows, out, threads, job.more);
  if (exact) require_progress(offsets[1], rows.size);
  release_rows(job);
  attach(skeleton, offsets, 1, sieved, exact, round, *storage_.arena().borrow());
}

// Turns a slot into a node, if the true counts bear its sampled split out; into a job if not. The
// job that it is given has all the sieved rows.
template <class T>
void Builder<T>::attach(const Skeleton& skeleton, const BucketOffsets& offsets, size_t slot,
                        Job job, bool exact, Round& round, Allocator& allocator) const {
  const auto [begin, end] = rows_of(skeleton, offsets, slot);
  if (skeleton.splits(slot) && end - begin > balance_.leaf_size) {
    const size_t left = rows_of(skeleton, offsets, 2 * slot).second - begin;
    const size_t right = end - begin - left;
    if (exact || balance_.accepts(left, right) || (skeleton.tied[slot] && left && right)) {
      Node& node = *job.node;
      storage_.make_inner(node, skeleton.axis[slot], skeleton.split[slot], allocator);
      node.rebuild_delay = balance_.rebuild_delay(left, right);
      round.inner.push_back(&node);
      for (const size_t side : {0U, 1U}) {
        job.node = &storage_.nth(node.children, side);
        attach(skeleton, offsets, 2 * slot + side, job, exact, round, allocator);
      }
      return;
    }
  }
  job.rows = job.rows.slice(begin, end);
  job.sampling_failed = slot == 1;
  round.jobs.push_back(std::move(job));
}

template <class T>
void Builder<T>::make_heavy_leaf(const Job& job) const {
  const Rows<T> rows = job.rows;
  Id* ids = storage_.make_leaf(*job.node, rows.size, true, *storage_.arena().borrow()).ids;
  for (size_t i = 0; i < rows.size; ++i) ids[i] = rows.id(i);
  if (!std::is_sorted(ids, ids + rows.size)) std::sort(ids, ids + rows.size);
  storage_.box(*job.node).clear(rows.dims);
  storage_.box(*job.node).include(rows[0], rows.dims);
  release_rows(job);
}

template <class T>
void Builder<T>::release_rows(const Job& job) const {
  if (job.in_arena) storage_.arena().offer(job.rows[0], job.rows[job.rows.size]);
}

template class Builder<float>;
template class Builder<double>;

}  // namespace pkd
