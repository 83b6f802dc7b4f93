#include "kdtree/update/route.hpp"

namespace pkd {

Route Batch::sieve_down(size_t threads, FunctionRef<bool(Visit&, size_t)> enter) {
  constexpr size_t kBucketSize = 64;  // rows; fewer are cheaper to partition than to sieve
  const size_t task_limit = std::max(2 * kUpdateGrain, rows_.size / kLeastTasks);
  parallel_blocks(order_.size(), kStreamGrain, threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    std::iota(&order_[begin], &order_[end], begin);
                  });
  Route route;
  std::vector<Visit> waiting{{&storage_.root(), Visit::kNoParent, 0, rows_.size}};
  while (!waiting.empty()) {
    const Visit bucket = waiting.back();
    waiting.pop_back();
    const size_t n = bucket.end - bucket.begin;
    if (n <= task_limit || bucket.node->is_leaf()) {
      route.branches.push_back(bucket);
      continue;
    }
    const FetchedSkeleton skeleton(storage_, *bucket.node, Skeleton::levels_for(n, kBucketSize));
    const BucketOffsets offsets = sieve_rows(skeleton, bucket, threads);
    std::vector<std::pair<size_t, size_t>> slots{{1, bucket.parent}};
    while (!slots.empty()) {
      const auto [slot, parent] = slots.back();
      slots.pop_back();
      const auto [begin, end] = rows_of(skeleton, offsets, slot);
      if (begin == end) continue;
      const Visit visit{skeleton.node[slot], parent, bucket.begin + begin, bucket.begin + end};
      if (!skeleton.splits(slot)) {
        waiting.push_back(visit);
        continue;
      }
      route.top.push_back(visit);
      if (!enter(route.top.back(), rows_of(skeleton, offsets, 2 * slot).second - begin)) continue;
      slots.emplace_back(2 * slot, route.top.size() - 1);
      slots.emplace_back(2 * slot + 1, route.top.size() - 1);
    }
  }
  return route;
}

BucketOffsets Batch::sieve_rows(const Skeleton& skeleton, const Visit& visit, size_t threads) {
  const Rows<double> part = rows_.slice(visit.begin, visit.end);
  const size_t stride = Rows<double>::tagged_stride(part.dims);
  Buffer<double> out(part.size * stride);
  const BucketOffsets offsets = sieve(skeleton, part, out.data(), threads);
  if (part.size == rows_.size) {
    sieved_ = std::move(out);
    rows_ = Rows<double>::tagged(sieved_.data(), part.size, part.dims);
  } else {
    std::memcpy(&sieved_[visit.begin * stride], out.data(), out.size() * sizeof(double));
  }
  return offsets;
}

}  // namespace pkd
