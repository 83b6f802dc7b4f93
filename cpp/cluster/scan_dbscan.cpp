// DBSCAN where no tree prunes. A scan lists each point's neighbours once, and forgets them as soon
// as it has joined the point to those that are already known to be core. Only points that may be on
// a border are scanned again.

#include <deque>

#include "cluster/dbscan.hpp"
#include "search/range/within.hpp"
#include "search/scan.hpp"

namespace pkd {
namespace {

// Calls f(id, neighbours) for each point that wanted(id) accepts.
void for_each_neighbourhood(const Tree& tree, const DbscanOptions& options, size_t threads,
                            FunctionRef<bool(Id)> wanted,
                            FunctionRef<void(size_t, std::span<const Id>)> f) {
  const Storage& storage = tree.storage();
  const double bound = std::min(Minkowski(tree.dims(), options.p, {}).reduce(options.eps), DBL_MAX);
  Deferred waiting(tree.dims());
  const auto scan = [&] {
    waiting.deal(threads, listing_chunk(tree.size()), [&](Chunk chunk, size_t /*thread*/) {
      std::deque<Within> lists;
      std::vector<AnyCollector> collectors;
      for (size_t i = 0; i < chunk.size; ++i) {
        lists.emplace_back(false).start(bound);
        collectors.push_back(AnyCollector::of(lists.back()));
      }
      Scan(storage, {}, {options.p, 0, {}}, true).run(storage.root(), chunk, collectors);
      for (size_t i = 0; i < chunk.size; ++i)
        f(size_t(chunk.id(i)), lists[i].found.ids.first(lists[i].found.size));
    });
    waiting.clear();
  };
  std::vector<double> point(tree.dims());
  storage.walk(storage.root(), [&](const Node& node) {
    for (size_t i = 0; node.is_leaf() && i < node.size; ++i) {
      const Id id = storage.leaf(node).ids[i];
      if (!wanted(id)) continue;
      storage.copy_point(node, i, point.data());
      waiting.add(point.data(), id);
      if (waiting.full()) scan();
    }
    return true;
  });
  scan();
}

}  // namespace

Clustering dbscan_by_scan(const Tree& tree, const DbscanOptions& options, size_t threads) {
  const size_t n = tree.size();
  Clustering result(n);
  UnionFind sets(n, threads);
  // Each point announces itself before it looks, so of two core neighbours one sees the other.
  std::vector<std::atomic<bool>> core(n);
  const Buffer<uint8_t> has_others(n);
  for_each_neighbourhood(
      tree, options, threads, [](Id /*id*/) { return true; },
      [&](size_t id, std::span<const Id> near) {
        double weight = options.weights.empty() ? double(near.size()) : 0;
        for (size_t i = 0; i < near.size() && !options.weights.empty(); ++i)
          weight += options.weights[size_t(near[i])];
        const bool is_core = weight >= options.min_samples;
        result.set(Id(id), is_core ? Id(id) : kNoise, is_core);
        has_others[id] = near.size() > 1;
        if (!is_core) return;
        core[id] = true;
        for (const Id other : near) {
          if (core[size_t(other)]) sets.unite(id, size_t(other));
        }
      });
  number_clusters(sets, {result.labels.data(), n}, threads);
  const auto maybe_border = [&](Id id) { return !core[size_t(id)] && has_others[size_t(id)]; };
  for_each_neighbourhood(tree, options, threads, maybe_border,
                         [&](size_t id, std::span<const Id> near) {
                           auto lowest = uint64_t(kNoise);
                           for (const Id other : near) {
                             if (core[size_t(other)])
                               lowest = std::min(lowest, uint64_t(result.labels[size_t(other)]));
                           }
                           result.labels[id] = Id(lowest);
                         });
  return result;
}

}  // namespace pkd
