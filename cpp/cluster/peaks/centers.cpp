// The steps of density peak clustering that follow the decision graph.

#include <atomic>

#include "base/parallel_algorithms.hpp"
#include "cluster/peaks/density_peaks.hpp"
#include "geometry/box.hpp"

namespace pkd {

Buffer<Id> centers_beyond(std::span<const int64_t> density, std::span<const double> delta,
                          double min_density, double min_delta, Workers workers) {
  return parallel_filter(
      density.size(), workers.threads(density.size(), kStreamGrain),
      [&](size_t i) { return delta[i] > min_delta && double(density[i]) >= min_density; },
      [](size_t i) { return Id(i); });
}

// Each block nominates its own best, and the best of those are chosen.
Buffer<Id> best_centers(std::span<const int64_t> density, std::span<const double> delta,
                        double min_density, size_t count, Workers workers) {
  using Nominee = std::pair<double, Id>;  // the score is negated, so that the least is the best
  const auto keep_best = [count](std::vector<Nominee>& nominees) {
    if (nominees.size() <= count) return;
    std::ranges::nth_element(nominees, nominees.begin() + ptrdiff_t(count) - 1);
    nominees.resize(count);
  };
  std::vector<Nominee> all;
  std::mutex mutex;
  const size_t block = std::max(kStreamGrain, 16 * count);
  parallel_blocks(density.size(), block, workers.threads(density.size(), block),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    std::vector<Nominee> mine;
                    double worst = kInfinity;  // of those that are sure to be nominated so far
                    for (size_t i = begin; i < end; ++i) {
                      const double score = -double(density[i]) * delta[i];
                      if (score >= worst || double(density[i]) < min_density) continue;
                      mine.emplace_back(score, Id(i));
                      if (mine.size() <= 2 * count) continue;
                      keep_best(mine);
                      worst = mine.back().first;
                    }
                    keep_best(mine);
                    const std::scoped_lock lock(mutex);
                    all.insert(all.end(), mine.begin(), mine.end());
                  });
  keep_best(all);
  Buffer<Id> centers(all.size());
  std::ranges::transform(all, centers.data(), &Nominee::second);
  std::ranges::sort(centers);
  return centers;
}

Buffer<Id> label_peaks(std::span<const Id> parent, std::span<const int64_t> density,
                       std::span<const Id> centers, double min_density, Workers workers) {
  constexpr size_t kJumpBlock = 16384;  // points a task; each is a cache miss
  const size_t n = parent.size();
  const size_t threads = workers.threads(n, kJumpBlock);
  // Pointer jumping. A finished point holds -2 - label; threads may read each other's progress.
  Buffer<Id> up(n);
  const auto read = [&](size_t i) { return __atomic_load_n(&up[i], __ATOMIC_RELAXED); };
  parallel_blocks(n, kJumpBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) up[i] = double(density[i]) < min_density ? -1 : parent[i];
  });
  for (size_t label = 0; label < centers.size(); ++label)
    up[size_t(centers[label])] = -2 - Id(label);
  for (std::atomic<bool> unfinished{true}; unfinished.exchange(false);) {
    parallel_blocks(n, kJumpBlock, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
      bool more = false;
      for (size_t i = begin; i < end; ++i) {
        const Id next = read(i);
        const Id beyond = read(next < 0 ? i : size_t(next));
        __atomic_store_n(&up[i], beyond, __ATOMIC_RELAXED);
        more |= beyond >= 0;
      }
      if (more) unfinished = true;
    });
  }
  parallel_each(n, threads, [labels = up.data()](size_t i) { labels[i] = -2 - labels[i]; });
  return up;
}

}  // namespace pkd
