#include "kdtree/kept_rows.hpp"

#include <numeric>

namespace pkd {

template <class T>
Buffer<T> kept_rows(const Storage& storage, Keep keep, Workers workers) {
  struct Run {
    const Node* leaf;
    size_t base;
    uint64_t kept;
  };
  const std::vector<Storage::Part> parts = storage.parts(storage.root(), kSweepGrain);
  const size_t threads = workers.threads(storage.size(), kStreamGrain);
  std::vector<std::vector<Run>> runs(parts.size());
  std::vector<size_t> first(parts.size() + 1);
  parallel_for(parts.size(), threads, [&](size_t part, size_t /*thread*/) {
    std::vector<Run> mine;
    storage.walk(*parts[part].node, [&](const Node& node) {
      for (size_t base = 0; base < node.size && node.is_leaf(); base += 64)
        mine.push_back({&node, base, 0});
      return true;
    });
    size_t total = 0;
    for (size_t at = 0; at < mine.size(); ++at) {
      if (at + kLookAhead < mine.size()) storage.prefetch_ids(*mine[at + kLookAhead].leaf);
      auto& [leaf, base, kept] = mine[at];
      const size_t count = std::min<size_t>(64, leaf->size - base);
      kept = keep(storage.leaf(*leaf).ids + base, count) & simd::low_bits(count);
      total += size_t(std::popcount(kept));
    }
    std::erase_if(mine, [](const Run& run) { return !run.kept; });
    first[part] = total;
    runs[part] = std::move(mine);
  });
  std::exclusive_scan(first.begin(), first.end(), first.begin(), size_t{0});

  const size_t stride = Rows<T>::tagged_stride(storage.dims());
  Buffer<T> rows(first.back() * stride);
  parallel_for(parts.size(), threads, [&](size_t part, size_t /*thread*/) {
    T* row = rows.data() + first[part] * stride;
    const std::vector<Run>& mine = runs[part];
    for (size_t at = 0; at < mine.size(); ++at) {
      if (at + 2 < mine.size() && size_t(std::popcount(mine[at + 2].kept)) > kFewPoints)
        storage.prefetch_leaf(*mine[at + 2].leaf);
      row = storage.copy_chosen(*mine[at].leaf, mine[at].base, mine[at].kept, row);
    }
  });
  return rows;
}

template Buffer<float> kept_rows(const Storage&, Keep, Workers);
template Buffer<double> kept_rows(const Storage&, Keep, Workers);

}  // namespace pkd
