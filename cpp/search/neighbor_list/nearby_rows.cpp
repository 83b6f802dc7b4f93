#include "search/neighbor_list/nearby_rows.hpp"

#include <array>

#include "base/parallel_algorithms.hpp"

namespace pkd {
namespace {

// One direction of a grid: a fractional coordinate, or a coordinate that no shift moves. The voxels
// span the whole cell, or else the few points, and the outermost hold all that lies beyond.
struct GridAxis {
  const double* dual = nullptr;
  size_t coordinate = 0;
  double start = 0;
  double scale = 0;   // voxels for each unit
  double margin = 0;  // the reach, in that unit
  int64_t voxels = 1;
  bool wraps = false;

  template <class Dims>
  [[nodiscard]] PKD_INLINE double of(const double* point, Dims dims) const {
    if (!dual) return point[coordinate] - start;
    double fraction = -start;
    for (size_t d = 0; d < dims; ++d) fraction += point[d] * dual[d];
    return fraction - std::floor(fraction);
  }
  [[nodiscard]] PKD_INLINE int64_t voxel(double x) const {
    return int64_t(simd::min(simd::max(x * scale, 0), double(voxels - 1)));
  }
  // The first and last voxel within reach. Where the axis wraps, take them modulo its length.
  [[nodiscard]] std::pair<int64_t, int64_t> around(double x) const {
    if (!wraps) return {voxel(x - margin), voxel(x + margin)};
    if (margin >= 0.5) return {0, voxels - 1};
    return {int64_t(std::floor((x - margin) * scale)) + voxels,
            int64_t((x + margin) * scale) + voxels};
  }
};

// Voxels are about half the reach wide, unless there would be more of them than of the many points.
std::array<GridAxis, 3> grid_axes(Rows<double> few, size_t many, const Lattice& lattice,
                                  double reach) {
  const double most = std::pow(double(many), 1 / double(std::min<size_t>(few.dims, 3)));
  const auto voxels = [most](double reaches) {
    return int64_t(std::clamp(2 * reaches, 1.0, most));
  };
  std::array<GridAxis, 3> axes;
  size_t used = 0;
  for (const Lattice::Vector& vector :
       lattice.basis().first(std::min<size_t>(3, lattice.basis().size()))) {
    const size_t a = used;
    const auto [least, greatest] = parallel_extent(
        few.size, kStreamGrain, 1, [&](size_t i) { return lattice.fraction(few[i], a); });
    const double margin = reach / vector.thickness + 1e-150;
    const bool wraps = !(greatest - least + 4 * margin < 1);
    const double width = wraps ? 1 : greatest - least + 4 * margin;
    const int64_t count = voxels(width / margin);
    axes[used++] = {
        vector.dual, 0,    wraps ? 0 : least - 2 * margin, double(count) / width, margin,
        count,       wraps};
  }
  for (size_t d = 0; d < few.dims && used < axes.size(); ++d) {
    const auto [least, greatest] =
        parallel_extent(few.size, kStreamGrain, 1, [&](size_t i) { return few[i][d]; });
    const double width = greatest - least + 4 * reach;
    if (lattice.moves_axis(d) || !(width < 1e300)) continue;
    const int64_t count = voxels(width / reach);
    axes[used++] = {nullptr, d, least - 2 * reach, double(count) / width, reach, count};
  }
  return axes;
}

}  // namespace

Buffer<Id> nearby_rows(Rows<double> few, Rows<double> many, const Lattice& lattice, double reach,
                       Workers workers) {
  const std::array<GridAxis, 3> axes =
      grid_axes(few, many.size, lattice, reach * (1 + 1e-9) + 1e-150);
  const auto place = [&](int64_t a, int64_t b, int64_t c) {
    return size_t((a * axes[1].voxels + b) * axes[2].voxels + c);
  };
  std::vector<uint8_t> reached(place(axes[0].voxels, 0, 0));
  const size_t threads = workers.threads(many.size, kStreamGrain / 4);
  parallel_blocks(few.size, 256, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    for (size_t i = begin; i < end; ++i) {
      const auto range = [&](size_t a) { return axes[a].around(axes[a].of(few[i], few.dims)); };
      const auto [first, last] = range(2);
      for (auto [a, a_last] = range(0); a <= a_last; ++a) {
        for (auto [b, b_last] = range(1); b <= b_last; ++b) {
          uint8_t* const line = &reached[place(a % axes[0].voxels, b % axes[1].voxels, 0)];
          for (int64_t c = first; c <= last; ++c)
            __atomic_store_n(line + c % axes[2].voxels, 1, __ATOMIC_RELAXED);
        }
      }
    }
  });
  const Buffer<uint8_t> is_near(many.size);
  with_dims(many.dims, [&](auto dims) {
    parallel_each(many.size, threads, [&, axes, many, out = is_near.data()](size_t i) {
      const auto voxel = [&](size_t a)
                             PKD_LAMBDA { return axes[a].voxel(axes[a].of(many[i], dims)); };
      out[i] = reached[place(voxel(0), voxel(1), voxel(2))];
    });
  });
  return parallel_filter(
      many.size, threads, [&](size_t i) { return is_near[i] != 0; },
      [](size_t i) { return Id(i); });
}

}  // namespace pkd
