#include "kdtree/update/route.hpp"

#include "base/parallel_algorithms.hpp"

namespace pkd {

// Some of the batch's rows, grouped by the top levels of their subtree.
struct Batch::Sieved {
  Visit bucket;
  std::optional<FetchedSkeleton> skeleton{};
  BucketOffsets offsets{};
};

// In each round, all the buckets that are still too large are sieved side by side.
Route Batch::sieve_down(size_t threads, FunctionRef<bool(Visit&, size_t)> enter) {
  // This cannot follow the number of threads, which must not shape the tree.
  constexpr size_t kLeastTasks = 128;
  constexpr size_t kWorthSieving = 4 * kUpdateGrain;
  const size_t task_limit = std::max(
      rows_.size > 2 * kWorthSieving ? kWorthSieving : 2 * kUpdateGrain, rows_.size / kLeastTasks);
  parallel_each(order_.size(), threads, [order = order_.data()](size_t i) { order[i] = i; });
  const Rows<double> given = rows_;
  Route route;
  std::vector<Visit> buckets{{&storage_.root(), Visit::kNoParent, 0, rows_.size}};
  while (!buckets.empty()) {
    const auto too_large = [&](const Visit& bucket) {
      return bucket.end - bucket.begin > task_limit && !bucket.node->is_leaf();
    };
    std::vector<Sieved> round;
    round.reserve(size_t(std::ranges::count_if(buckets, too_large)));
    for (const Visit& bucket : std::exchange(buckets, {})) {
      too_large(bucket) ? round.push_back({bucket}) : route.branches.push_back(bucket);
    }
    parallel_for(round.size(), threads,
                 [&](size_t task, size_t /*thread*/) { sieve_bucket(round[task], threads); });
    for (const Sieved& sieved : round) follow_skeleton(sieved, enter, route, buckets);
  }
  // If the root is to be rebuilt, the rows need no order, and the rebuild needs the memory.
  if (route.top.empty()) {
    rows_ = given;
    sieved_ = {};
  }
  return route;
}

void Batch::sieve_bucket(Sieved& sieved, size_t threads) {
  constexpr size_t kBucketSize = 64;  // rows; fewer are cheaper to partition than to sieve
  const Rows<double> part = rows_.slice(sieved.bucket.begin, sieved.bucket.end);
  const FetchedSkeleton& skeleton = sieved.skeleton.emplace(
      storage_, *sieved.bucket.node, Skeleton::levels_for(part.size, kBucketSize));
  const size_t stride = Rows<double>::tagged_stride(part.dims);
  Buffer<double> out(part.size * stride);
  sieved.offsets = sieve(skeleton, part, out.data(), threads);
  if (part.size == rows_.size) {
    sieved_ = std::move(out);
    rows_ = Rows<double>::tagged(sieved_.data(), part.size, part.dims);
  } else {
    parallel_copy(out.data(), out.size(), threads, &sieved_[sieved.bucket.begin * stride]);
  }
}

// Adds the skeleton's nodes that have rows to the route, and the subtrees under it to `below`.
void Batch::follow_skeleton(const Sieved& sieved, FunctionRef<bool(Visit&, size_t)> enter,
                            Route& route, std::vector<Visit>& below) {
  const FetchedSkeleton& skeleton = *sieved.skeleton;  // NOLINT(bugprone-unchecked-optional-access)
  const size_t first_row = sieved.bucket.begin;
  std::vector<std::pair<size_t, size_t>> slots{{1, sieved.bucket.parent}};
  while (!slots.empty()) {
    const auto [slot, parent] = slots.back();
    slots.pop_back();
    const auto [begin, end] = rows_of(skeleton, sieved.offsets, slot);
    if (begin == end) continue;
    Visit visit{skeleton.node[slot], parent, first_row + begin, first_row + end};
    if (!skeleton.splits(slot)) {
      below.push_back(visit);
    } else if (!enter(visit, rows_of(skeleton, sieved.offsets, 2 * slot).second - begin)) {
      route.branches.push_back(visit);
    } else {
      route.top.push_back(visit);
      slots.emplace_back(2 * slot + 1, route.top.size() - 1);
      slots.emplace_back(2 * slot, route.top.size() - 1);
    }
  }
}

}  // namespace pkd
