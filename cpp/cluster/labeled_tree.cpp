#include "cluster/labeled_tree.hpp"

#include "geometry/coordinate_checks.hpp"
#include "kdtree/build.hpp"
#include "search/leaf_scan.hpp"

namespace pkd {
namespace {

constexpr size_t kLabelGrain = 8192;  // points a task

// As Storage::Part, but the node can be given its number.
struct PlacedNode {
  Node* node;
  size_t offset;
};

// The inner nodes of more than `grain` points, with parents first. The smaller inner nodes just
// below them are added to `below`.
std::vector<PlacedNode> inner_nodes(const Storage& storage, PlacedNode top, size_t grain,
                                    std::vector<PlacedNode>& below) {
  std::vector<PlacedNode> found;
  for (std::vector<PlacedNode> stack{top}; !stack.empty();) {
    const auto [node, offset] = stack.back();
    stack.pop_back();
    if (node->is_leaf()) continue;
    (node->size > grain ? found : below).push_back({node, offset});
    if (node->size <= grain) continue;
    stack.push_back({&storage.right(*node), offset + Storage::left(*node).size});
    stack.push_back({&Storage::left(*node), offset});
  }
  return found;
}

}  // namespace

Magnitudes require_clusterable(const AnyRows& points, std::span<const double> period,
                               Workers workers) {
  const Magnitudes magnitudes = require_finite(points, "X", workers);
  require_in_period(points, period, "X", workers);
  return magnitudes;
}

std::unique_ptr<Tree> tree_for_clustering(const AnyRows& points, Magnitudes magnitudes,
                                          const std::vector<double>& period, Workers workers) {
  const Balance balance{Block::kCapacity, Balance::kDefaultAlpha};
  const auto build = [&](auto rows) { return build_storage(rows, balance, workers); };
  return std::make_unique<Tree>(std::visit(build, points), Settings{balance, period},
                                Id(row_count(points)), 0, magnitudes.finest);
}

LabeledTree::LabeledTree(std::unique_ptr<Tree> tree, Workers workers)
    : tree_(std::move(tree)),
      threads_(workers.threads(size(), kLabelGrain / 2)),
      position_bits_(size() <= kMostOrderedByRow ? Id{UINT32_MAX} : INT64_MAX),
      rows_(size()),
      labels_(size() + simd::kFloatLanes) {
  std::fill(&labels_[size()], labels_.end(), 0);  // select() reads whole vectors
  number_points();
  number_inner_nodes();
}

void LabeledTree::number_points() {
  storage().for_each_leaf(threads_, [&](const Node& node, size_t position, size_t /*thread*/) {
    for (Id& id : std::span(storage().leaf(node).ids, node.size)) {
      rows_[position] = id;
      id = (size() <= kMostOrderedByRow ? id << 32 : 0) | Id(position++);
    }
  });
}

void LabeledTree::number_inner_nodes() {
  std::vector<PlacedNode> tasks;
  std::vector<std::vector<PlacedNode>> lists{
      inner_nodes(storage(), {&storage().root(), 0}, kLabelGrain, tasks)};
  lists.resize(1 + tasks.size());
  task_ends_.resize(lists.size());
  parallel_scan(
      lists.size(), 1, threads_,
      [&](size_t list, size_t /*end*/) {
        std::vector<PlacedNode> none;
        if (list > 0) lists[list] = inner_nodes(storage(), tasks[list - 1], 0, none);
        return lists[list].size();
      },
      [&](size_t total) { inner_ = Buffer<Storage::Part>(total); },
      [&](size_t list, size_t /*end*/, size_t number) {
        for (const auto [node, offset] : lists[list]) {
          node->number = uint32_t(number);
          inner_[number++] = {node, offset};
        }
        task_ends_[list] = number;
      });
}

LabeledTree::Range LabeledTree::range_of(size_t first, size_t count) const {
  const auto lesser = [](simd::Keys a, simd::Keys b) { return a < b ? a : b; };
  const auto greater = [](simd::Keys a, simd::Keys b) { return a > b ? a : b; };
  const simd::Keys any = simd::Keys{} + int32_t(labels_[first]);
  simd::Keys least = any;
  simd::Keys greatest = any;
  for (size_t i = 0; i < count; i += simd::kFloatLanes) {
    const simd::Keys present = simd::lane_numbers() < int32_t(count - i);
    const simd::Keys labels = present ? simd::load_as<simd::Keys>(&labels_[first + i]) : any;
    least = lesser(least, labels);
    greatest = greater(greatest, labels);
  }
  return {Label(simd::reduce(least, lesser)), Label(simd::reduce(greatest, greater))};
}

void LabeledTree::update_ranges() {
  ranges_ = fold_upward([this](size_t first, size_t count) { return range_of(first, count); },
                        [](Range a, Range b) -> Range {
                          return {std::min(a.least, b.least), std::max(a.greatest, b.greatest)};
                        });
}

}  // namespace pkd
