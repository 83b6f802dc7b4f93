// Moving points, by the cheapest of three ways: in place if they are few; by refilling a copy of
// the tree if they are many; and by building anew if many go far.

#include "base/random.hpp"
#include "geometry/coordinate_checks.hpp"
#include "kdtree/kept_rows.hpp"
#include "kdtree/tree.hpp"
#include "kdtree/update/insert.hpp"
#include "kdtree/update/refill.hpp"
#include "kdtree/update/rewrite_in_place.hpp"

namespace pkd {
namespace {

constexpr size_t kFewestRefilled = 8;  // a refill pays once one point in this many moves

// Costs, in units of building one point.
constexpr double kRefilling = 0.65;
constexpr double kLookingUp = 0.8;   // a point whose id came out of order
constexpr double kChangingLeaf = 2;  // within a subtree that is refilled in cache
constexpr double kInserting = 4.5;
constexpr double kKeeping = 0.45;  // an unmoved point, for a build

// What the points that leave their leaves may cost, for each in the tree, before a build is
// cheaper.
double refill_budget(const Storage& storage, const IdSet& moved) {
  const double share = double(moved.size()) / double(std::max<size_t>(storage.size(), 1));
  return 1 + kKeeping * (1 - share) - kRefilling -
         (moved.came_ascending() ? 0 : kLookingUp * share);
}

// Judged on points that are spread evenly through the tree.
bool leavers_cost_more(double budget, const Storage& storage, const Destinations& destinations) {
  constexpr size_t kMostSamples = 512;  // a share is then known to about 1 in 50
  constexpr size_t kPointsPerSample = 64;
  const size_t n = storage.size();
  if (kInserting * double(destinations.ids().size()) < budget * double(n)) return false;
  const size_t samples = std::min(kMostSamples, n / kPointsPerSample);
  double left = budget * double(samples);
  for (size_t i = 0; i < samples && left >= 0; ++i) {
    const auto [leaf, slot] = storage.find_nth(n / samples * i + mix(i) % kPointsPerSample);
    const Id id = storage.leaf(*leaf).ids[slot];
    if (!destinations.ids().contains(id)) continue;
    if (const Node* crossed = split_crossed(storage, *leaf, destinations[id]))
      left -= crossed->size > refill_grain(storage.dims()) ? kInserting : kChangingLeaf;
  }
  return left < 0;
}

void require_live(const Storage& storage, std::span<const Id> ids, Workers workers) {
  const IdSet live = collect_ids(storage, workers);
  for (const Id id : ids) {
    if (!live.contains(id)) throw deleted_id(id);
  }
}

template <class T>
Storage rebuilt(const Tree& tree, Rows<double> moved, const IdSet& set, Workers workers) {
  const IdFilter filter(set);
  const auto unmoved = [&](const Id* ids, size_t count) { return ~filter.members(ids, count); };
  const Buffer<T> others = moved.size == size_t(tree.issued())
                               ? Buffer<T>()
                               : kept_rows<T>(tree.storage(), unmoved, workers);
  const auto more = Rows<T>::tagged(others, moved.dims);
  if (moved.size + more.size > tree.size())
    require_live(tree.storage(), {moved.ids, moved.size}, workers);
  if constexpr (std::is_same_v<T, double>) {
    return build_storage(moved, tree.settings().balance, workers, more);
  } else {
    const Buffer<T> narrow(moved.size * moved.dims);
    parallel_blocks(narrow.size(), kStreamGrain, workers.threads(narrow.size(), kStreamGrain),
                    [from = moved.data, to = narrow.data()](size_t i, size_t end, size_t) {
                      for (; i < end; ++i) to[i] = T(from[i]);
                    });
    const Rows<T> rows{narrow.data(), moved.size, moved.dims, moved.dims, 0, moved.ids};
    return build_storage(rows, tree.settings().balance, workers, more);
  }
}

}  // namespace

void Tree::move(std::span<const Id> ids, Rows<double> points, Workers workers) {
  require_issued(ids, issued_, workers);
  require_finite(points, "points", workers);
  require_in_period(points, settings_.period, "points", workers);
  if (ids.empty()) return;
  points.ids = ids.data();
  const IdSet set(ids, workers);
  if (set.size() != ids.size()) require_distinct(ids);
  const double budget = refill_budget(storage_, set);
  std::optional<Destinations> destinations;
  if (budget > 0) destinations.emplace(set, points, workers);
  const bool single = storage_.single() && all_fit_float32(points, workers);
  const auto insert_again = [&](const Storage& storage, const Buffer<double>& leavers) {
    const auto rows = Rows<double>::tagged(leavers, dims());
    return rows.size ? insert_rows(storage, settings_.balance, rows, workers) : 0;
  };
  const bool few = ids.size() * kFewestRefilled < size();
  size_t points_rebuilt = size();
  // A tree in a file, or one that must widen, has to be copied in any case.
  if (destinations && few && !storage_.backing && single == storage_.single()) {
    std::optional<RewriteInPlace> rewrite(std::in_place, storage_, settings_.balance, *destinations,
                                          workers);
    pick_ids(ids, &set, *rewrite, workers);
    if (rewrite->found() < ids.size()) {
      rewrite.reset();
      return require_live(storage_, ids, workers);
    }
    points_rebuilt = insert_again(storage_, rewrite->leavers());
    points_rebuilt += rewrite->commit();
  } else if (!destinations || leavers_cost_more(budget, storage_, *destinations)) {
    storage_ = (single ? rebuilt<float> : rebuilt<double>)(*this, points, set, workers);
  } else {
    Refilled copy = refill(storage_, single, settings_.balance, *destinations, workers);
    if (copy.found < ids.size()) return require_live(storage_, ids, workers);
    points_rebuilt = copy.points_rebuilt + insert_again(copy.storage, copy.leavers);
    storage_ = std::move(copy.storage);
  }
  if (!few) directory_.reset();  // moves so large never use it
  if (directory_) directory_->move(ids, points);
  finish_update(points_rebuilt, workers);
}

}  // namespace pkd
