#include "cluster/hierarchy/condensed_tree.hpp"

#include "base/parallel_algorithms.hpp"
#include "geometry/box.hpp"

namespace pkd {
namespace {

double lambda_of(const Merge& merge) { return merge.height > 0 ? 1 / merge.height : kInfinity; }

// What a merge's points add to its cluster's stability, since the lambda of the merge above it.
double stability_since(double above, const Merge& merge) {
  return lambda_of(merge) > above ? (lambda_of(merge) - above) * double(merge.size) : 0;
}

// The blocks do not depend on the number of threads, so neither does the rounding of a stability.
constexpr size_t kMergesPerBlock = 8192;
constexpr size_t kClustersPerTask = 256;

}  // namespace

CondensedTree::CondensedTree(Dendrogram merges, const Selection& selection, Workers workers)
    : merges_(merges),
      selection_(selection),
      n_(merges.size() + 1),
      threads_(workers.threads(n_, kStreamGrain)),
      runs_(merges.size()),
      cluster_of_(merges.size()),
      exit_(n_) {
  // The root must be large enough.
  selection_.min_cluster_size = std::min(selection.min_cluster_size, n_);
  touch_pages(exit_.data(), n_ * sizeof(uint32_t), threads_);
  touch_pages(cluster_of_.data(), merges.size() * sizeof(uint32_t), threads_);
  parallel_blocks(merges.size(), kMergesPerBlock, threads_,
                  [this](size_t begin, size_t end, size_t /*thread*/) { find_runs(begin, end); });
  const size_t root = merges.size() - 1;
  const Buffer<uint32_t> splits = parallel_filter(
      merges.size(), threads_,
      [&](size_t i) {
        return runs_[root - i].last == root - i && runs_[root - i].next == Run::kSplits;
      },
      [&](size_t i) { return uint32_t(root - i); });
  clusters_ = Buffer<Cluster>(2 * splits.size() + 1);
  clusters_[0].parent = 0;
  parallel_blocks(clusters_.size(), kClustersPerTask, threads_,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    for (size_t i = begin; i < end; ++i) follow_runs(i, splits.span());
                  });
  owner_ = Buffer<Id>(clusters_.size());
  selection.leaves ? select_leaves() : select_by_excess_of_mass();
  keep_highest_selected();
  if (selection.epsilon == 0) return;
  merge_within_epsilon();
  keep_highest_selected();
}

void CondensedTree::find_runs(size_t begin, size_t end) {
  const auto is_large = [this](size_t node) {
    return node >= n_ && size_t(merges_[node - n_].size) >= selection_.min_cluster_size;
  };
  std::vector<size_t> stack;
  for (size_t i = begin; i < end; ++i) {
    const Merge& ahead = merges_[std::min(i + kGatherAhead, end - 1)];
    for (const auto node : {size_t(ahead.left), size_t(ahead.right)})
      node < n_ ? simd::prefetch(&exit_[node]) : simd::prefetch(&merges_[node - n_]);
    Run& run = runs_[i] = {0, uint32_t(i), Run::kEnds};
    if (!is_large(n_ + i)) continue;
    for (const auto node : {size_t(merges_[i].left), size_t(merges_[i].right)}) {
      if (is_large(node)) {
        run.next = run.next == Run::kEnds ? uint32_t(node - n_) : Run::kSplits;
      } else {
        note_exits(node, i, stack);
      }
    }
    if (run.next == Run::kEnds || run.next == Run::kSplits) continue;
    const size_t below = run.next;
    if (below >= begin) run = runs_[below];
    run.stability += stability_since(lambda_of(merges_[i]), merges_[below]);
  }
}

void CondensedTree::note_exits(size_t node, size_t merge, std::vector<size_t>& stack) const {
  for (stack.assign(1, node); !stack.empty();) {
    const size_t top = stack.back();
    stack.pop_back();
    if (top < n_) {
      exit_[top] = uint32_t(merge);
    } else {
      stack.push_back(size_t(merges_[top - n_].left));
      stack.push_back(size_t(merges_[top - n_].right));
    }
  }
}

// Splits descend, and split i makes clusters 2i + 1 and 2i + 2. A cluster is told its parent.
void CondensedTree::follow_runs(size_t index, std::span<const uint32_t> splits) {
  Cluster& cluster = clusters_[index];
  size_t first = merges_.size() - 1;
  cluster.birth = 0;
  if (index > 0) {
    const Merge& split = merges_[splits[(index - 1) / 2]];
    first = size_t(index % 2 ? split.left : split.right) - n_;
    cluster.birth = lambda_of(split);
  }
  cluster.size = uint32_t(merges_[first].size);
  cluster.stability = stability_since(cluster.birth, merges_[first]);
  const Run* run = &runs_[first];
  for (;; run = &runs_[run->next]) {
    cluster.stability += run->stability;
    cluster_of_[run->last] = uint32_t(index);
    if (run->next == Run::kEnds || run->next == Run::kSplits) break;
  }
  cluster.death = lambda_of(merges_[run->last]);
  cluster.selected = false;
  cluster.first_child = 0;
  if (run->next == Run::kEnds) return;
  const auto split = std::ranges::lower_bound(splits, run->last, std::greater{}) - splits.begin();
  cluster.first_child = uint32_t(2 * split + 1);
  clusters_[cluster.first_child].parent = clusters_[cluster.first_child + 1].parent =
      uint32_t(index);
}

// Selects each cluster that is at least as stable as the best selection below it.
void CondensedTree::select_by_excess_of_mass() {
  std::vector<double> best(clusters_.size());
  for (size_t i = clusters_.size(); i-- > (selection_.allow_single_cluster ? 0 : 1);) {
    Cluster& cluster = clusters_[i];
    const size_t child = cluster.first_child;
    const double below = child ? best[child] + best[child + 1] : 0;
    // scikit-learn counts only those of the root's points that last until it splits.
    const size_t size = i ? cluster.size : child ? clusters_[1].size + clusters_[2].size : 0;
    cluster.selected = !(below > cluster.stability) && size <= selection_.max_cluster_size;
    best[i] = cluster.selected ? cluster.stability : below;
  }
}

void CondensedTree::select_leaves() {
  for (size_t i = 1; i < clusters_.size(); ++i) clusters_[i].selected = !clusters_[i].first_child;
}

// A selected cluster that is born below the height epsilon gives way to its nearest ancestor that
// is born above it (Malzer and Baum).
void CondensedTree::merge_within_epsilon() {
  std::vector<bool> replaced(clusters_.size());
  for (size_t i = clusters_.size(); i-- > 1;) {
    Cluster& cluster = clusters_[i];
    const double height = 1 / cluster.birth;
    const bool gives_way = replaced[i] ? height <= selection_.epsilon
                                       : cluster.selected && height < selection_.epsilon;
    if (!gives_way || (cluster.parent == 0 && !selection_.allow_single_cluster)) continue;
    replaced[cluster.parent] = clusters_[cluster.parent].selected = true;
  }
}

void CondensedTree::keep_highest_selected() {
  owner_[0] = kNoise;
  for (size_t i = 0; i < clusters_.size(); ++i) {
    Cluster& cluster = clusters_[i];
    const Id above = owner_[cluster.parent];
    cluster.selected &= above == kNoise;
    owner_[i] = cluster.selected ? Id(i) : above;
  }
}

CondensedTree::Exit CondensedTree::exit_of(size_t point) const {
  return {cluster_of_[runs_[exit_[point]].last], lambda_of(merges_[exit_[point]])};
}

CondensedTree::Membership CondensedTree::membership() const {
  // Every point is in the root, so as a cluster that keeps only the points which last this long.
  const double root_lambda = selection_.epsilon > 0 ? 1 / selection_.epsilon : clusters_[0].death;
  Membership result{Buffer<Id>(n_), Buffer<double>(n_)};
  parallel_each(n_, threads_, [&](size_t point) {
    const size_t ahead = exit_[std::min(point + kGatherAhead, n_ - 1)];
    simd::prefetch(&merges_[ahead]);
    simd::prefetch(&runs_[ahead]);
    const auto [cluster, lambda] = exit_of(point);
    const Id owner = owner_[cluster] == 0 && lambda < root_lambda ? kNoise : owner_[cluster];
    result.labels[point] = owner;
    if (owner == kNoise) {
      result.probabilities[point] = 0;
    } else {
      const double death = clusters_[size_t(owner)].death;
      result.probabilities[point] = lambda < death ? lambda / death : 1;
    }
  });
  number_by_first_row({result.labels.data(), n_}, clusters_.size(), threads_);
  return result;
}

}  // namespace pkd
