#include "search/driver.hpp"

#include "search/underflow.hpp"
#include "search/visible_points.hpp"

namespace pkd {
namespace {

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
  require_mask_fits(*request.tree, request.options);
  if (!request.options.norm.rescales && needs_rescaling(request)) [[unlikely]] {
    SearchOptions rescaled = request.options;
    rescaled.norm.rescales = true;
    return plan_and_search(request.with(*request.tree, rescaled), search);
  }
  const Plan plan = make_plan(request);
  if (!mask) return search({request, plan, {}});
  if (plan.mask_budget > 0 && search_with_mask(request, plan, mask->data(), search)) return;

  const std::unique_ptr<Tree> visible = tree_of_visible_points(
      *request.tree, request.options, request.tree->settings().balance, request.workers);
  count_work(work_done.mask_trees, 1);
  SearchOptions unmasked = request.options;
  unmasked.mask.reset();
  plan_and_search(request.with(*visible, unmasked), search);
}

}  // namespace pkd
