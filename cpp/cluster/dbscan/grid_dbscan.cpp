// 2-D DBSCAN in the four steps of the PIM-kd-tree paper's section 6.2: grid, core marking, cell
// graph, connected components.

#include "base/columns.hpp"
#include "base/instrumentation.hpp"
#include "cluster/dbscan/dbscan.hpp"
#include "cluster/dbscan/emptiness.hpp"

namespace pkd {
namespace {

// Cells or points whose neighbours take some tens of microseconds to examine.
constexpr size_t kGridGrain = 4096;

class GridDbscan {
 public:
  GridDbscan(const AnyRows& points, const DbscanOptions& options, size_t threads)
      : options_(options),
        bound_(options.squared_eps()),
        monotonic_(options.monotonic()),
        threads_(threads),
        grid_(points, options.eps, threads),
        core_(grid_.ids.size()),
        cores_(grid_.cells()),
        labels_(grid_.cells()),
        sets_(grid_.cells(), threads) {}

  Clustering run() {
    PerThread<Tally> measured(threads_);
    grid_.for_each_cell(threads_, [&](size_t cell, const Grid::Neighbors& around, size_t thread) {
      mark_cores(cell, around, measured.get(thread, work_done.measured));
    });
    parallel_blocks(grid_.cells(), kGridGrain, threads_,
                    [&](size_t begin, size_t end, size_t /*thread*/) {
                      for (size_t cell = begin; cell < end; ++cell) put_cores_first(cell);
                    });
    PerThread<EmptinessCheck> checks(threads_);
    grid_.for_each_cell(threads_, [&](size_t cell, const Grid::Neighbors& around, size_t thread) {
      connect(cell, around, checks.get(thread, bound_));
    });
    for (size_t thread = 0; thread < threads_; ++thread) {
      if (const EmptinessCheck* check = checks.find(thread))
        count_work(work_done.measured, check->work);
    }
    number_cells(sets_, {labels_.data(), labels_.size()}, threads_);
    Clustering result(core_.size(), threads_);
    grid_.for_each_cell(threads_, [&](size_t cell, const Grid::Neighbors& around, size_t) {
      label(cell, around, result);
    });
    return result;
  }

 private:
  [[nodiscard]] double weight(size_t at) const { return options_.weights[size_t(grid_.ids[at])]; }
  [[nodiscard]] PlanePoints cores_of(size_t cell) const {
    return grid_.points(grid_.begin(cell), grid_.begin(cell) + cores_[cell]);
  }

  void mark_cores(size_t cell, const Grid::Neighbors& around, Tally& measured) const {
    const size_t begin = grid_.begin(cell);
    const size_t end = grid_.end(cell);
    double own = options_.weights.empty() ? double(end - begin) : 0;
    for (size_t at = begin; at < end && !options_.weights.empty(); ++at) own += weight(at);
    if (monotonic_ && own >= options_.min_samples) return std::fill(&core_[begin], &core_[end], 1);
    size_t nearby = 0;
    for (const auto& [first, last] : around) nearby += grid_.begin(last) - grid_.begin(first);
    if (options_.weights.empty() && double(nearby) < options_.min_samples)
      return std::fill(&core_[begin], &core_[end], 0);
    for (size_t at = begin; at < end; ++at) {
      if (nearby > kGridGrain) Interrupt::check();
      measured.count += nearby;  // at most
      double sum = 0;
      for (const size_t column : {2U, 1U, 3U, 0U, 4U}) {
        sum += weigh(grid_.begin(around[column].first), grid_.begin(around[column].second), at);
        if (monotonic_ && sum >= options_.min_samples) break;
      }
      core_[at] = sum >= options_.min_samples;
    }
  }

  // The weight of the points in [begin, end) that are within eps of point `at`.
  [[nodiscard]] PKD_INLINE double weigh(size_t begin, size_t end, size_t at) const {
    constexpr size_t kStep = 16;
    const double x = grid_.x[at];
    const double y = grid_.y[at];
    double sum = 0;
    for (size_t base = begin; base < end; base += kStep) {
      uint64_t near = 0;
      for (size_t i = 0; i < kStep; i += simd::kLanes) {
        const simd::Doubles dx = simd::load(&grid_.x[base + i]) - x;
        const simd::Doubles dy = simd::load(&grid_.y[base + i]) - y;
        near |= uint64_t{simd::at_most(dx * dx + dy * dy, bound_)} << i;
      }
      near &= simd::low_bits(std::min(kStep, end - base));
      if (options_.weights.empty()) {
        sum += std::popcount(near);
      } else {
        for_each_bit(near, [&](size_t i) { sum += weight(base + i); });
      }
    }
    return sum;
  }

  // Ids ascend within a cell, so the first core point is also its lowest.
  void put_cores_first(size_t cell) const {
    const size_t begin = grid_.begin(cell);
    size_t next = begin;
    for (size_t at = begin; at < grid_.end(cell); ++at) {
      if (core_[at] && at != next++) grid_.swap_points(at, next - 1);
    }
    cores_[cell] = next - begin;
    labels_[cell] = next > begin ? grid_.ids[begin] : kNoise;
  }

  // Each pair of cells is looked at once, from the later, and nearer columns first.
  void connect(size_t cell, const Grid::Neighbors& around, EmptinessCheck& check) const {
    if (cores_[cell] == 0) return;
    size_t root = sets_.find(cell);
    for (const size_t column : {2U, 1U, 0U}) {
      for (size_t other = std::min(around[column].second, cell); other-- > around[column].first;) {
        if (cores_[other] == 0 || sets_.find(other) == root ||
            !check.touch(cores_of(cell), cores_of(other)))
          continue;
        sets_.unite(cell, other);
        root = sets_.find(cell);
      }
    }
  }

  void label(size_t cell, const Grid::Neighbors& around, const Clustering& result) const {
    const EmptinessCheck check(bound_);
    const size_t borders = grid_.begin(cell) + cores_[cell];
    for (size_t at = grid_.begin(cell); at < grid_.end(cell); ++at) {
      if (at + kGatherAhead < core_.size())
        simd::prefetch(&result.labels[size_t(grid_.ids[at + kGatherAhead])]);
      auto best = uint64_t(labels_[cell]);  // noise is the greatest
      for (size_t column = 0; at >= borders && column < 5; ++column) {
        for (size_t other = around[column].first; other < around[column].second; ++other) {
          if (uint64_t(labels_[other]) < best &&
              check.reaches(cores_of(other), grid_.x[at], grid_.y[at]))
            best = uint64_t(labels_[other]);
        }
      }
      result.set(grid_.ids[at], Id(best), at < borders);
    }
  }

  const DbscanOptions& options_;
  double bound_;
  bool monotonic_;
  size_t threads_;
  Grid grid_;
  Buffer<uint8_t> core_;
  Buffer<size_t> cores_;  // how many in each cell
  Buffer<Id> labels_;     // of each cell
  UnionFind sets_;
};

}  // namespace

Clustering dbscan_by_grid(const AnyRows& points, const DbscanOptions& options, Workers workers) {
  return GridDbscan(points, options, workers.threads(row_count(points), kGridGrain)).run();
}

}  // namespace pkd
