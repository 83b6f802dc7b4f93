#include "search/neighbor_list/geometry.hpp"

#include <stdexcept>
#include <string>

#include "base/columns.hpp"
#include "base/parallel_algorithms.hpp"
#include "geometry/coordinate_checks.hpp"

namespace pkd {
namespace {

template <class To, class From>
Buffer<To> copy_of(std::span<const From> values, Workers workers) {
  if (values.empty()) return {};
  Buffer<To> copy(values.size());
  parallel_copy(values.data(), copy.size(), workers.threads(copy.size(), kStreamGrain),
                copy.data());
  return copy;
}

Buffer<double> checked_copy(const AnyRows& points, const char* name, Workers workers) {
  const size_t count = row_count(points);
  if (count > size_t{INT32_MAX} + 1)
    throw std::invalid_argument("neighbor_list takes at most 2**31 points");
  Buffer<double> copy = std::visit(
      [&](auto rows) { return copy_of<double>(std::span(rows.data, count * rows.dims), workers); },
      points);
  require_finite(Rows<double>{copy.data(), count, dims_of(points)}, name, workers);
  return copy;
}

std::vector<size_t> starts_of_systems(std::span<const Id> batch, size_t systems, Workers workers) {
  const Buffer<size_t> firsts = parallel_filter(
      batch.size(), workers.threads(batch.size(), kStreamGrain),
      [batch](size_t row) { return row == 0 || batch[row] != batch[row - 1]; },
      [](size_t row) { return row; });
  for (const size_t row : firsts) {
    const auto refuse = [&](const std::string& why) {
      throw std::invalid_argument("batch[" + std::to_string(row) + "] is " +
                                  std::to_string(batch[row]) + ", but " + why);
    };
    if (batch[row] < (row ? batch[row - 1] : 0))
      refuse("the systems must ascend from 0: sort the points by their system");
    if (size_t(batch[row]) >= systems)
      refuse("cell or periodic describes only " + std::to_string(systems) + " systems");
  }
  return {firsts.begin(), firsts.end()};
}

}  // namespace

Geometry::Geometry(const AnyRows& points, const NeighborOptions& options, Workers workers)
    : dims(dims_of(points)),
      cutoff(options.cutoff),
      half(options.half),
      has_two_sets(options.other),
      is_batch(options.batch),
      points_(checked_copy(points, "points", workers)),
      other_(has_two_sets ? checked_copy(*options.other, "other", workers) : Buffer<double>()),
      radii_(copy_of<double>(options.radii, workers)),
      cells_(copy_of<double>(options.cell, workers)),
      periodic_(copy_of<bool>(options.periodic, workers)),
      batch_(copy_of<Id>(options.batch.value_or(std::span<const Id>()), workers)),
      starts_(is_batch ? starts_of_systems(batch_.span(), options.systems, workers)
                       : std::vector<size_t>{0}) {
  starts_.push_back(row_count(points));
  const bool has_several = cells_.size() > dims * dims;
  const size_t row = has_several ? dims * dims : dims;
  require_finite(Rows<double>{cells_.data(), cells_.size() / row, row},
                 has_several ? "cell, which has a row for each system," : "cell", {1});
  if (const double* bad = std::ranges::find_if(radii_, [](double r) { return !(r >= 0); });
      bad != radii_.end()) {
    throw std::invalid_argument("cutoff must not be negative or NaN (first in row " +
                                std::to_string(bad - radii_.begin()) + ")");
  }
}

System Geometry::system(size_t at) const {
  const size_t first = starts_[at];
  const size_t number = is_batch ? size_t(batch_[first]) : 0;
  const Rows<double> own{points_.data() + first * dims, starts_[at + 1] - first, dims};
  const auto its = [number](const auto& all, size_t size) {
    return all.size() > size ? all.span().subspan(number * size, size) : all.span();
  };
  return {number,
          first,
          own,
          has_two_sets ? other() : own,
          radii_.size() ? radii_.span().subspan(first, own.size) : radii_.span(),
          its(cells_, dims * dims),
          its(periodic_, dims)};
}

std::pair<double, double> Geometry::range_of_radii(const System& system) const {
  if (system.radii.empty()) return {cutoff / 2, cutoff / 2};
  return extent(system.radii.data(), system.radii.size());
}

bool Geometry::is_laid_out_like(const Geometry& other) const {
  return dims == other.dims && half == other.half && has_two_sets == other.has_two_sets &&
         other_.size() == other.other_.size() && starts_ == other.starts_ &&
         std::ranges::equal(batch_, other.batch_) && std::ranges::equal(cells_, other.cells_) &&
         std::ranges::equal(periodic_, other.periodic_);
}

Buffer<double> pair_vectors(const Geometry& geometry, std::span<const Id> i, std::span<const Id> j,
                            std::span<const Shift> shifts, Workers workers) {
  Buffer<double> vectors(shifts.size());
  const size_t threads = workers.threads(i.size(), kStreamGrain);
  touch_pages(vectors.data(), vectors.size() * sizeof(double), threads);
  with_dims(geometry.dims, [&, points = geometry.points(), other = geometry.other()](auto dims) {
    parallel_each(i.size(), threads, [=, &geometry, out = vectors.data()](size_t at) {
      const auto from = size_t(i[at]);
      const auto to = size_t(j[at]);
      if (from >= points.size || to >= other.size)
        throw std::out_of_range("i or j has been changed, and no longer indexes the points");
      const auto shift = [&](size_t a) PKD_LAMBDA { return shifts[at * dims + a]; };
      const double* const cell = geometry.cell_of(from);
      for (size_t d = 0; d < dims; ++d)
        out[at * dims + d] = pair_vector(points[from], other[to], cell, dims, shift, d);
    });
  });
  return vectors;
}

}  // namespace pkd
