#include "pim/kdtree/sketch.hpp"

#include <cmath>

namespace pkd::pim {

Sketch::Sketch(Rows<double> samples, size_t buckets, const Memory& memory) : memory_(memory) {
  std::vector<const double*> points(samples.size);
  for (size_t i = 0; i < samples.size; ++i) points[i] = samples[i];
  divide(points, buckets, samples.dims);
}

std::vector<Message> Sketch::distribute(Rows<double> rows) const {
  std::vector<Message> buckets(bucket_count);
  for (size_t i = 0; i < rows.size; ++i) {
    if (i % kStreamGrain == 0) Interrupt::check();
    size_t at = 0;
    size_t steps = 1;
    for (; entries[at].right; ++steps)
      at = rows[i][entries[at].axis] < entries[at].split ? at + 1 : entries[at].right;
    memory_.add_cpu_work(steps);
    buckets[entries[at].bucket].put_all(rows[i], rows.stride);
  }
  return buckets;
}

// Any number of buckets gets equal shares. The number halves, so the recursion is shallow.
void Sketch::divide(std::span<const double*> points, size_t buckets, size_t dims) {
  const size_t at = entries.size();
  entries.emplace_back();
  std::vector<double> corners(2 * dims);
  const BoxRef bounds{corners.data(), corners.data() + dims};
  bounds.clear(dims);
  for (const double* point : points) bounds.include(point, dims);
  const size_t axis = widest_axis(bounds, dims);
  if (buckets == 1 || !(bounds.lo[axis] < bounds.hi[axis])) {
    entries[at].bucket = bucket_count++;
    return;
  }
  memory_.add_cpu_work(points.size() + selection_steps(points.size()));
  const auto coordinate = [&](const double* point) { return point[axis]; };
  const auto pivot = points.begin() + ptrdiff_t(points.size() * (buckets / 2) / buckets);
  std::ranges::nth_element(points, pivot, {}, coordinate);
  const double split = coordinate(*pivot) > bounds.lo[axis]
                           ? coordinate(*pivot)
                           : std::nextafter(bounds.lo[axis], kInfinity);
  const auto left = size_t(std::ranges::partition(
                               points, [&](double x) { return x < split; }, coordinate)
                               .begin() -
                           points.begin());
  divide(points.first(left), buckets / 2, dims);
  entries[at] = {axis, split, entries.size()};
  divide(points.subspan(left), buckets - buckets / 2, dims);
}

}  // namespace pkd::pim
