#include "kdtree/tree.hpp"

#include <string>

#include "geometry/coordinate_checks.hpp"
#include "kdtree/build.hpp"

namespace pkd {
namespace {

Storage checked_build(const AnyRows& points, const Settings& settings, Workers workers,
                      FinestCoordinate& finest) {
  finest.set(require_finite(points, "data", workers).finest);
  require_in_period(points, settings.period, "data", workers);
  return std::visit([&](auto rows) { return build_storage(rows, settings.balance, workers); },
                    points);
}

// Only a column whose extent holds zero has to be read.
double finest_in_leaf(const Storage& storage, const Node& leaf) {
  const Box box = storage.box(leaf);
  double finest = kInfinity;
  for (size_t d = 0; d < storage.dims(); ++d) {
    if (box.lo[d] > 0 || box.hi[d] < 0) {
      finest = std::min({finest, std::fabs(box.lo[d]), std::fabs(box.hi[d])});
    } else if (box.lo[d] < box.hi[d]) {
      storage.with_precision([&]<class T>(T) {
        const Rows<T> column{storage.leaf(leaf).column<T>(d), leaf.size, 1};
        finest = std::min(finest, magnitudes_of(column).finest);
      });
    }
  }
  return finest;
}

}  // namespace

Tree::Tree(const AnyRows& points, Settings settings, Workers workers)
    : storage_(checked_build(points, settings, workers, finest_)),
      settings_(std::move(settings)),
      issued_(Id(storage_.size())) {}

Tree::Tree(Storage storage, Settings settings, Id issued, size_t points_rebuilt,
           std::optional<double> finest)
    : storage_(std::move(storage)),
      settings_(std::move(settings)),
      issued_(issued),
      points_rebuilt_(points_rebuilt) {
  if (finest) finest_.set(*finest);
}

double Tree::finest() const {
  return finest_.get([this] {
    double finest = kInfinity;
    storage_.for_each_leaf(1, [&](const Node& leaf, size_t /*offset*/, size_t /*thread*/) {
      finest = std::min(finest, finest_in_leaf(storage_, leaf));
    });
    return finest;
  });
}

size_t Tree::bytes() const {
  const auto lock = wait_for_lock(directory_mutex_);
  return storage_.arena().held() + storage_.node_bytes() + (directory_ ? directory_->bytes() : 0);
}

Buffer<Id> Tree::ids(Workers workers) const {
  return (size() == size_t(issued_) ? IdSet::below(issued_) : collect_ids(storage_, workers))
      .sorted(workers);
}

Buffer<double> Tree::points(std::span<const Id> ids, Workers workers) const {
  require_issued(ids, issued_, workers);
  require_memory(8 * double(ids.size()) * double(dims()));
  Buffer<double> rows(ids.size() * dims());
  if (ids.empty()) return rows;
  const auto copy_all = [&](const auto& find) {
    parallel_blocks(ids.size(), kSweepGrain, workers.threads(ids.size(), kSweepGrain),
                    [&](size_t begin, size_t end, size_t /*thread*/) {
                      for (size_t i = begin; i < end; ++i) {
                        const double* point = find(ids[i]);
                        if (!point) refuse_deleted(storage_, ids, {1});
                        std::copy_n(point, dims(), &rows[i * dims()]);
                      }
                    });
  };
  if (const Directory* known = directory(workers)) {
    copy_all([&](Id id) { return known->find(id); });
    return rows;
  }
  const IdSet wanted(ids, workers);
  const Buffer<double> found = sweep_for_points(storage_, wanted, workers);
  copy_all([&](Id id) {
    const double* point = &found[wanted.rank(id) * dims()];
    return std::isnan(*point) ? nullptr : point;
  });
  return rows;
}

Buffer<double> Tree::data(Workers workers) const {
  require_memory(8 * double(issued_) * double(dims()));
  Buffer<double> rows(size_t(issued_) * dims());
  const size_t threads = workers.threads(size_t(issued_), kSweepGrain);
  touch_pages(rows.data(), rows.size() * sizeof(double), threads);
  if (size() != size_t(issued_)) parallel_fill(rows.data(), rows.size(), threads, kNaN);
  storage_.for_each_leaf(threads, [&](const Node& node, size_t /*offset*/, size_t /*thread*/) {
    const Id* ids = storage_.leaf(node).ids;
    for (size_t i = 0; i < node.size; ++i) {
      storage_.copy_point(node, i, &rows[size_t(ids[i]) * dims()]);
    }
  });
  return rows;
}

void Tree::detach(Workers workers) {
  if (storage_.backing) storage_ = storage_.copy(storage_.single(), workers);
}

// Building the directory costs as much as many sweeps, and nearly as much memory as the tree. So
// that of a large tree is built only once calls have shown that they will keep coming. A
// large mapped tree never has one, since its memory must not follow the file.
const Directory* Tree::directory(Workers workers) const {
  constexpr size_t kSweepsPerDirectory = 8;
  constexpr size_t kSmallTree = 65536;  // points, whose directory takes under a millisecond
  constexpr size_t kMostMappedValues = size_t{1} << 21;  // 16 MB
  const auto lock = wait_for_lock(directory_mutex_);
  if (directory_) return &*directory_;
  if (storage_.backing && size() > kSmallTree && size() * dims() > kMostMappedValues)
    return nullptr;
  if (size() > kSmallTree && ++sweeps_ % kSweepsPerDirectory != 0) return nullptr;
  if (!fits_in_memory(2 * 8 * double(size()) * double(dims()))) return nullptr;
  return &directory_.emplace(storage_, issued_, workers);
}

void Tree::finish_update(size_t points_rebuilt, Workers workers) noexcept {
  ++version_;
  points_rebuilt_ += points_rebuilt;
  if (directory_ && !directory_->suits(size())) directory_.reset();
  // Freed blocks are reused but not given back, so the tree moves once most of its memory is idle.
  if (!storage_.arena().wasteful()) return;
  try {
    const Uninterrupted shield;
    storage_ = storage_.copy(storage_.single(), workers);
  } catch (const std::bad_alloc&) {
    return;  // the update itself is complete, and the next one tries the move again
  }
}

void refuse_deleted(const Storage& storage, std::span<const Id> ids, Workers workers) {
  const IdSet live = collect_ids(storage, workers);
  for (const Id id : ids) {
    if (!live.contains(id)) throw deleted_id(id);
  }
  throw std::runtime_error("the ids were changed by another thread during the call");
}

void require_distinct(std::span<const Id> ids) {
  const IdSet set(ids);
  if (set.size() == ids.size()) return;
  std::vector<bool> seen(set.size());
  for (size_t i = 0;; ++i) {
    if (seen[set.rank(ids[i])])
      throw std::invalid_argument("ids[" + std::to_string(i) + "] repeats id " +
                                  std::to_string(ids[i]));
    seen[set.rank(ids[i])] = true;
  }
}

void require_issued(std::span<const Id> ids, Id issued, Workers workers) {
  if (const auto [least, greatest] = id_range(ids, workers); least >= 0 && greatest < issued)
    return;
  for (size_t i = 0; i < ids.size(); ++i) {
    if (ids[i] >= 0 && ids[i] < issued) continue;
    throw std::out_of_range("ids[" + std::to_string(i) + "] is " + std::to_string(ids[i]) +
                            ", out of range for a tree that has issued " + std::to_string(issued) +
                            " ids");
  }
}

}  // namespace pkd
