#include "cluster/hierarchy/components.hpp"

#include "base/parallel_algorithms.hpp"

namespace pkd {

Components::Components(LabeledTree& tree)
    : tree_(tree), sets_(tree.size(), tree.threads()), roots_(tree.size()) {
  parallel_each(roots_.size(), tree.threads(),
                [&](size_t i) { roots_[i] = tree.labels()[i] = uint32_t(i); });
  tree.update_ranges();
}

uint32_t Components::largest() const {
  constexpr size_t kSamples = 128;
  std::vector<uint32_t> sample;
  for (size_t i = 0; i < tree_.size(); i += ceil_div(tree_.size(), kSamples))
    sample.push_back(of(i));
  std::ranges::sort(sample);
  uint32_t found = kNone;
  for (size_t i = 1, most = 1; i < sample.size(); ++i) {
    if (sample[i] != sample[i - most]) continue;
    found = sample[i];
    ++most;
  }
  return found;
}

void Components::merge(std::span<const Edge> edges) {
  constexpr size_t kGrain = 8192;  // points or edges a task
  const size_t threads = tree_.threads();
  parallel_blocks(edges.size(), kGrain, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) sets_.unite(of(edges[i].from), of(edges[i].to));
  });
  roots_ = parallel_filter(
      roots_.size(), threads, [this](size_t i) { return sets_.is_root(roots_[i]); },
      [this](size_t i) { return roots_[i]; });
  parallel_blocks(tree_.size(), kGrain, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    // Adjacent points are mostly in one component, which is then looked up once.
    uint32_t before = kNone;
    uint32_t after = kNone;
    for (uint32_t& label : std::span(tree_.labels() + begin, end - begin)) {
      if (label != before) after = uint32_t(sets_.find(before = label));
      label = after;
    }
  });
  tree_.update_ranges();
}

}  // namespace pkd
