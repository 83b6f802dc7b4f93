#include "search/driver.hpp"

#include <string>

#include "kdtree/build.hpp"
#include "kdtree/kept_rows.hpp"
#include "search/underflow.hpp"

namespace pkd {
namespace {

Tree tree_of_visible_points(const Tree& tree, std::span<const uint8_t> mask, Workers workers) {
  const auto keep = [mask](const Id* ids, size_t count) {
    uint64_t kept = 0;
    while (count-- > 0) kept = 2 * kept + (mask[size_t(ids[count])] != 0);
    return kept;
  };
  return tree.storage().with_precision([&]<class T>(T) {
    const Buffer<T> all = kept_rows<T>(tree.storage(), keep, workers);
    return Tree(build_storage(Rows<T>::tagged(all, tree.dims()), tree.settings().balance, workers),
                tree.settings(), tree.issued(), 0);
  });
}

// Returns false if the mask's budget ran out.
bool search_with_mask(const Request& request, const Plan& plan, const uint8_t* mask,
                      FunctionRef<void(const PlannedSearch&)> search) {
  const double hidden_points = plan.mask_budget / double(request.tree->dims());
  std::atomic<int64_t> budget{int64_t(std::min(hidden_points, 0x1p62))};
  try {
    search({request, plan, Mask(mask, budget)});
    return true;
  } catch (const MaskTooSparse&) {
    return false;
  }
}

}  // namespace

void plan_and_search(const Request& request, FunctionRef<void(const PlannedSearch&)> search) {
  const ProgressPhase phase("searching");
  const std::optional<std::span<const uint8_t>>& mask = request.options.mask;
  if (mask && mask->size() != size_t(request.tree->issued())) {
    throw std::invalid_argument(
        "mask must have length n = " + std::to_string(request.tree->issued()) + ", not " +
        std::to_string(mask->size()));
  }
  if (!request.options.norm.rescales && needs_rescaling(request)) [[unlikely]] {
    SearchOptions rescaled = request.options;
    rescaled.norm.rescales = true;
    return plan_and_search(request.with(*request.tree, rescaled), search);
  }
  const Plan plan = make_plan(request);
  if (!mask) return search({request, plan, {}});
  if (plan.mask_budget > 0 && search_with_mask(request, plan, mask->data(), search)) return;

  const Tree visible = tree_of_visible_points(*request.tree, *mask, request.workers);
  count_work(work_done.mask_trees, 1);
  SearchOptions unmasked = request.options;
  unmasked.mask.reset();
  plan_and_search(request.with(visible, unmasked), search);
}

}  // namespace pkd
