// Moving points: in place, with the few that leave their cells inserted again; or, if many would,
// by building the tree anew.

#include <numeric>

#include "base/random.hpp"
#include "geometry/coordinate_checks.hpp"
#include "kdtree/tree.hpp"
#include "kdtree/update/insert.hpp"
#include "kdtree/update/mover.hpp"

namespace pkd {
namespace {

// Costs, in units of building one point: to remove and insert a point; to rewrite one; and to
// gather one for a build, which is needed unless the batch is the whole tree, in order.
constexpr double kLeaving = 7;
constexpr double kRewriting = 0.7;  // twice that if its row must be looked up
constexpr double kGathering = 0.6;

bool is_whole(const Storage& storage, const Destinations& destinations) {
  return destinations.consecutive() && destinations.ids().size() == storage.size();
}

// Judged on points that are spread evenly through the tree.
bool rebuilding_is_cheaper(const Storage& storage, const Destinations& destinations) {
  constexpr size_t kMostSamples = 512;  // the share that leaves is then known to about 1 in 100
  constexpr size_t kPointsPerSample = 16;
  const double share = double(destinations.ids().size()) / double(storage.size());
  const double rewriting = kRewriting * (destinations.view().rows ? 2 : 1);
  const double budget = 1 + (is_whole(storage, destinations) ? 0 : kGathering) - rewriting * share;
  if (kLeaving * share < budget) return false;
  const size_t samples = std::min(kMostSamples, storage.size() / kPointsPerSample);
  size_t leaving = 0;
  for (size_t i = 0; i < samples; ++i) {
    const auto [leaf, slot] =
        storage.find_nth(storage.size() / samples * i + mix(i) % kPointsPerSample);
    const Id id = storage.leaf(*leaf).ids[slot];
    if (!destinations.ids().contains(id)) continue;
    const double* point = destinations.view()(id);
    const Node* node = &storage.root();
    while (!node->is_leaf()) node = &storage.nth(node->children, point[node->axis] >= node->split);
    leaving += node != leaf || leaf->is_heavy();
  }
  return kLeaving * double(leaving) > budget * double(samples);
}

void require_live(const Storage& storage, std::span<const Id> ids, Workers workers) {
  const IdSet live = collect_ids(storage, workers);
  for (const Id id : ids) {
    if (!live.contains(id)) throw deleted_id(id);
  }
}

template <class T>
Storage rebuilt(const Tree& tree, std::span<const Id> ids, Rows<double> points,
                const Destinations& destinations, Workers workers) {
  const Storage& storage = tree.storage();
  const size_t n = storage.size();
  const size_t dims = storage.dims();
  const size_t threads = workers.threads(n, kSweepGrain);
  const Balance balance = tree.settings().balance;
  if (n != size_t(tree.issued())) require_live(storage, ids, workers);
  if constexpr (std::is_same_v<T, double>) {
    points.first_id = ids[0];
    if (is_whole(storage, destinations)) return build_storage(points, balance, workers);
  }
  // The moved points come first, as they were given, and then the others.
  const size_t stride = Rows<T>::tagged_stride(dims);
  const Buffer<T> rows(n * stride);
  parallel_blocks(ids.size(), kSweepGrain, threads,
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    with_dims(dims, [&](auto m) {
                      for (size_t i = begin; i < end; ++i) {
                        for (size_t d = 0; d < m; ++d) rows[i * stride + d] = T(points[i][d]);
                        simd::store(&rows[i * stride + m], ids[i]);
                      }
                    });
                  });
  const auto parts =
      ids.size() < n ? storage.parts(storage.root(), kSweepGrain) : std::vector<Storage::Part>{};
  const IdFilter filter(destinations.ids());
  struct Kept {
    const Node* leaf;
    size_t base;
    uint64_t mask;
  };
  std::vector<std::vector<Kept>> kept(parts.size());
  std::vector<size_t> next(parts.size());
  parallel_for(parts.size(), threads, [&](size_t part, size_t /*thread*/) {
    std::vector<Kept>& mine = kept[part];
    storage.walk(*parts[part].node, [&](const Node& node) {
      for (size_t base = 0; base < node.size && node.is_leaf(); base += 64)
        mine.push_back({&node, base, 0});
      return true;
    });
    size_t total = 0;
    for (size_t i = 0; i < mine.size(); ++i) {
      if (i + kLookAhead < mine.size())
        simd::prefetch(storage.unverified_leaf(*mine[i + kLookAhead].leaf).ids, 64 * sizeof(Id));
      auto& [leaf, base, mask] = mine[i];
      const size_t count = std::min<size_t>(64, leaf->size - base);
      mask = ~filter.members(storage.leaf(*leaf).ids + base, count) & simd::low_bits(count);
      total += size_t(std::popcount(mask));
    }
    next[part] = total;
  });
  std::exclusive_scan(next.begin(), next.end(), next.begin(), ids.size());
  parallel_for(parts.size(), threads, [&](size_t part, size_t /*thread*/) {
    T* row = rows.data() + next[part] * stride;
    const std::vector<Kept>& mine = kept[part];
    for (size_t at = 0; at < mine.size(); ++at) {
      if (at + 2 < mine.size() && mine[at + 2].mask) storage.prefetch_leaf(*mine[at + 2].leaf);
      const Kept some = mine[at];
      const Id* held = storage.leaf(*some.leaf).ids + some.base;
      for_each_bit(some.mask, [&](size_t i) {
        storage.copy_point(*some.leaf, some.base + i, row);
        simd::store(row + dims, held[i]);
        row += stride;
      });
    }
  });
  return build_storage(Rows<T>::tagged(rows.data(), n, dims), balance, workers);
}

}  // namespace

void Tree::move(std::span<const Id> ids, Rows<double> points, Workers workers) {
  require_issued(ids, issued_, workers);
  require_finite(points, "points", workers);
  require_in_period(points, settings_.period, "points");
  if (ids.empty()) return;
  if (size() == 0) throw deleted_id(ids[0]);
  const Destinations destinations(ids, points, workers);
  const bool single = storage_.single() && all_fit_float32(points, workers);
  size_t points_rebuilt = size();
  if (rebuilding_is_cheaper(storage_, destinations)) {
    storage_ =
        (single ? rebuilt<float> : rebuilt<double>)(*this, ids, points, destinations, workers);
  } else {
    std::optional<Storage> own;
    if (storage_.backing || single != storage_.single()) own = storage_.copy(single, workers);
    const Storage& storage = own ? *own : storage_;
    const auto attempt = [&] {
      Mover mover(storage, settings_.balance, destinations, workers);
      pick_ids(storage, ids, &destinations.ids(), mover, workers);
      if (mover.found() < ids.size()) return false;
      const Buffer<double> leavers = mover.leavers();
      const auto rows = Rows<double>::tagged(leavers.data(), leavers.size() / (dims() + 1), dims());
      points_rebuilt = rows.size ? insert_rows(storage, settings_.balance, rows, workers) : 0;
      points_rebuilt += mover.commit();
      return true;
    };
    if (!attempt()) require_live(storage, ids, workers);
    if (own) storage_ = std::move(*own);
  }
  // Beyond this share it is cheaper to build again, and moves so large never use it.
  constexpr size_t kMostUpdated = 8;
  if (ids.size() > size() / kMostUpdated) directory_.reset();
  if (directory_) directory_->move(ids, points);
  finish_update(points_rebuilt, workers);
}

}  // namespace pkd
