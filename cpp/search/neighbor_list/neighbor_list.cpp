#include "search/neighbor_list/neighbor_list.hpp"

#include <numbers>
#include <string>

#include "base/parallel_algorithms.hpp"
#include "base/random.hpp"
#include "geometry/coordinate_checks.hpp"
#include "geometry/metric.hpp"
#include "kdtree/build.hpp"
#include "search/neighbor_list/images.hpp"
#include "search/planner.hpp"
#include "search/range/radius.hpp"

namespace pkd {
namespace {

constexpr size_t kPairsPerTask = 2048;  // to label; their columns stay in cache between passes
constexpr const char* kTooManyPairs = "the neighbour list of so long a cutoff";

// Coordinate `d` of a pair's vector. `cell` is null in open space.
template <class Dims, class GetShift>
PKD_INLINE double pair_vector(const double* from, const double* to, const double* cell, Dims dims,
                              const GetShift& shift, size_t d) {
  return cell ? to[d] - from[d] + translation(cell, dims, shift, d) : to[d] - from[d];
}

// The length of such a vector, if its square underflows.
template <class GetShift>
[[gnu::noinline]] double tiny_length(const double* from, const double* to, const double* cell,
                                     size_t dims, GetShift shift) {
  Norm norm;
  norm.rescales = true;
  return ExtendedMinkowski({dims, norm, {}}).fold([&](size_t d) {
    return std::fabs(pair_vector(from, to, cell, dims, shift, d));
  });
}

// The bytes of a pair's i and shift, which the search's own result lacks.
size_t label_bytes(size_t dims) { return sizeof(Id) + dims * sizeof(Shift); }

double list_bytes(double ordered_pairs, size_t dims, const NeighborOptions& options) {
  return ordered_pairs / (options.half ? 2 : 1) *
         double(sizeof(Id) + sizeof(double) + label_bytes(dims));
}

// The least and greatest radius. One cutoff for all is a radius of half that.
std::pair<double, double> range_of_radii(const NeighborOptions& options, Workers workers) {
  const std::span<const double> radii = options.radii;
  if (radii.empty()) return {options.cutoff / 2, options.cutoff / 2};
  const auto range =
      parallel_extent(radii.size(), kStreamGrain, workers.threads(radii.size(), kStreamGrain),
                      [radii](size_t i) { return radii[i] >= 0 ? radii[i] : -1; });
  if (range.first >= 0) return range;
  const auto bad = std::ranges::find_if(radii, [](double radius) { return !(radius >= 0); });
  throw std::invalid_argument("cutoff must not be negative or NaN (first in row " +
                              std::to_string(bad - radii.begin()) + ")");
}

double squared_diagonal(Rows<double> points, Workers workers) {
  const size_t threads = workers.threads(points.size, kStreamGrain);
  double sum = 0;
  for (size_t d = 0; d < points.dims; ++d) {
    const auto [least, greatest] =
        parallel_extent(points.size, kStreamGrain, threads, [&](size_t i) { return points[i][d]; });
    sum += (greatest - least) * (greatest - least);
  }
  return sum;
}

// Evenly spread points have as many neighbours as their density puts in a ball. However they lie in
// a periodic cell, they have at least those of a ball of half the radius (Blichfeldt's argument).
// This refuses an absurd cutoff before any image is made.
void require_room_by_density(Rows<double> points, const Lattice& lattice, double cutoff,
                             const NeighborOptions& options, Workers workers) {
  const size_t periodic = lattice.basis().size();
  if (periodic == 0) return;
  // The open directions use up no more of a pair's distance than the diagonal of the points' box.
  if (periodic < points.dims)
    cutoff = std::sqrt(simd::max(cutoff * cutoff - squared_diagonal(points, workers), 0));
  double cells = periodic % 2 ? 2 : 1;  // in a ball
  for (size_t d = periodic; d > 1; d -= 2) cells *= 2 * std::numbers::pi / double(d);
  for (const Lattice::Vector& vector : lattice.basis()) cells *= cutoff / vector.height;
  const double bytes =
      list_bytes(double(points.size) * double(points.size) * cells, points.dims, options);
  if (bytes > 0 && !fits_in_memory(std::ldexp(bytes, -int(periodic))))
    throw OutOfMemory(kTooManyPairs, bytes);
}

// Counting all of an impossible list could take hours, so this counts for samples of the points. It
// believes the least of them, and leaves a close case to the exact count that follows.
void require_room_by_sampling(const Tree& tree, Rows<double> homes, double least_radius,
                              const NeighborOptions& options, Workers workers) {
  constexpr size_t kSamples = 4;
  constexpr size_t kSampleSize = 128;
  Random random(homes.size);
  std::vector<double> queries;
  std::vector<double> radii;
  for (size_t k = 0; k < kSamples * kSampleSize; ++k) {
    const size_t i = random.below(homes.size);
    queries.insert(queries.end(), homes[i], homes[i + 1]);
    radii.push_back(least_radius + (options.radii.empty() ? least_radius : options.radii[i]));
  }
  const Buffer<int64_t> counts = count_radius(
      tree, Rows<double>{queries.data(), radii.size(), homes.dims}, {{}, radii}, workers);
  double least = kInfinity;
  for (const int64_t* sample = counts.begin(); sample < counts.end(); sample += kSampleSize)
    least = std::min(least, double(std::reduce(sample, sample + kSampleSize)) / kSampleSize);
  const double bytes = list_bytes((least - 1) * double(homes.size), homes.dims, options);
  if (!fits_in_memory(bytes / 2)) throw OutOfMemory(kTooManyPairs, bytes);
}

// Every point finds its own home, at distance 0. The search takes the points in no order of their
// rows, so this is quicker than a look-up.
Id find_home(ImageIds fields, size_t i, const HitList& found) {
  Id home = 0;
  found.for_each_vector([&](simd::Longs ids, simd::Doubles distances, unsigned present) PKD_LAMBDA {
    for_each_bit(simd::at_most(distances, 0.0) & present, [&](size_t lane) {
      if (fields.point(ids[lane]) == i) home = ids[lane];
    });
  });
  return home;
}

// ImageIds::is_shifted(), with a bit for each lane.
PKD_INLINE unsigned shifted_lanes(simd::Longs ids) { return simd::bits((ids & 1) != 0); }

// Of the images that the search has found around point i, keeps those that are its neighbours, and
// gives them their exact distances.
template <class Dims>
void keep_neighbors(Dims dims, Rows<double> points, const Images& images,
                    const NeighborOptions& options, size_t i, HitList& found) {
  const ImageIds fields = images.ids;
  const Id home = find_home(fields, i, found);
  if (options.half) {
    found.filter_in_vectors(
        [home](simd::Longs ids, simd::Doubles /*distances*/) { return simd::above(ids, home); });
  }
  // Where neither point has moved, the search has already measured the pair's own vector.
  double* measured = found.distances.data();
  found.for_each_vector([&](simd::Longs ids, simd::Doubles /*distances*/, unsigned present) {
    for_each_bit(shifted_lanes(ids | home) & present, [&](size_t lane) {
      const auto shift = [own = images.shift(home), other = images.shift(ids[lane])](size_t a)
                             PKD_LAMBDA { return other[a] - own[a]; };
      const double* const to = points[fields.point(ids[lane])];
      const double squared = Euclidean<0>(dims).fold([&](size_t d) PKD_LAMBDA {
        return pair_vector(points[i], to, options.cell.data(), dims, shift, d);
      });
      measured[lane] = squared >= DBL_MIN || to == points[i]
                           ? std::sqrt(squared)
                           : tiny_length(points[i], to, options.cell.data(), dims, shift);
    });
    measured += simd::kLanes;
  });
  if (const std::span<const double> radii = options.radii; !radii.empty()) {
    found.filter([=](Id image, double distance) {
      return (distance <= radii[i] + radii[fields.point(image)]) & (image != home);
    });
  } else {
    found.filter_in_vectors(
        [home, cutoff = options.cutoff](simd::Longs ids, simd::Doubles distances) {
          return simd::at_most(distances, cutoff) & simd::bits(ids != home);
        });
  }
}

Tree tree_of_images(const Images& images, Workers workers) {
  const size_t count = images.homes.size();
  const Balance balance{leaf_size_for(count), Balance::kDefaultAlpha};
  return {build_storage(Rows<double>::tagged(images.positions, images.dims), balance, workers),
          {balance, {}},
          images.ids.make(count, 0, false),
          0};
}

// A row for each point, of the images that are its neighbours.
Hits search_images(Rows<double> points, const Images& images, std::pair<double, double> radii,
                   const NeighborOptions& options, Workers workers) {
  const Tree tree = tree_of_images(images, workers);
  const auto require_room = [&] {
    require_room_by_sampling(tree, images.home_positions(), radii.first, options, workers);
  };
  // Beside a search from so many points, a sample costs nothing. Fewer wait until the list is long.
  constexpr size_t kManyPoints = 65536;
  if (points.size >= kManyPoints) require_room();
  const Buffer<double> reaches(std::max<size_t>(options.radii.size(), 1));
  parallel_each(reaches.size(), workers.threads(reaches.size(), kStreamGrain), [&](size_t i) {
    const double reach = options.radii.empty() ? options.cutoff : options.radii[i] + radii.second;
    // A point must find its home even if another thread has just spoilt the radii.
    reaches[i] = simd::max(reach, 0) + images.rounding;
  });
  const RadiusOptions balls{{},
                            reaches.span(),
                            options.sort ? HitOrder::kById : HitOrder::kAny,
                            SIZE_MAX,
                            {.distances = true, .extra_bytes = label_bytes(points.dims)}};
  return revised_radius(
      tree, images.home_positions(), balls, workers,
      [&](size_t i, HitList& found) {
        with_dims(points.dims,
                  [&](auto dims) { keep_neighbors(dims, points, images, options, i, found); });
      },
      require_room);
}

// Writes the pairs from `begin` to `end`. Each j takes the place of its image's id. The pairs that
// may have a shift are noted first and looked up afterwards, so that their cache misses overlap.
template <class Dims>
void label_pairs(Dims dims, const Images& images, std::span<const int64_t> offsets, size_t begin,
                 size_t end, const NeighborList& list) {
  Id* const is = list.i.data();
  Id* const js = list.j.data();
  Shift* const shifts = list.shifts.data();
  size_t shifted[kPairsPerTask];
  size_t count = 0;
  auto i = size_t(std::ranges::upper_bound(offsets, int64_t(begin)) - offsets.begin()) - 1;
  for (size_t at = begin; at < end; ++i) {
    const Id home = images.homes[i];
    const size_t stop = std::min(end, size_t(offsets[i + 1]));
    for (; at + simd::kLanes <= stop; at += simd::kLanes) {
      simd::store(is + at, simd::Longs{} + Id(i));
      for_each_bit(shifted_lanes(simd::load(js + at) | home),
                   [&](size_t lane) { shifted[count++] = at + lane; });
    }
    for (; at < stop; ++at) {
      is[at] = Id(i);
      shifted[count] = at;
      count += ImageIds::is_shifted(js[at] | home);
    }
  }
  std::fill(shifts + begin * dims, shifts + end * dims, 0);
  for (const size_t at : std::span(shifted, count)) {
    const Shift* const own = images.shift(images.homes[size_t(is[at])]);
    const Shift* const other = images.shift(js[at]);
    for (size_t d = 0; d < dims; ++d) shifts[at * dims + d] = other[d] - own[d];
  }
  size_t at = begin;
  for (; at + simd::kLanes <= end; at += simd::kLanes)
    simd::store(js + at, simd::load(js + at) >> images.ids.point_at);
  for (; at < end; ++at) js[at] = Id(images.ids.point(js[at]));
}

// A copy also keeps another thread from changing the points between two passes.
Buffer<double> wide_copy(const AnyRows& points, Workers workers) {
  Buffer<double> copy(row_count(points) * dims_of(points));
  const size_t threads = workers.threads(copy.size(), kStreamGrain);
  std::visit([&](auto rows) { parallel_copy(rows.data, copy.size(), threads, copy.data()); },
             points);
  return copy;
}

}  // namespace

NeighborList neighbor_list(const AnyRows& given, const NeighborOptions& options, Workers workers) {
  const size_t dims = dims_of(given);
  if (row_count(given) > Images::kMostPoints)
    throw std::invalid_argument("neighbor_list takes at most 2**31 points");
  NeighborList list{{}, {}, {}, {}, wide_copy(given, workers)};
  const Rows<double> points{list.points.data(), row_count(given), dims};
  require_finite(points, "points", workers);
  require_finite(Rows<double>{options.cell.data(), options.periodic.size(), dims}, "cell", {1});
  const Lattice lattice(options.cell, options.periodic, dims);
  const std::pair<double, double> radii = range_of_radii(options, workers);
  if (radii.second == kInfinity && !lattice.basis().empty())
    throw std::invalid_argument("cutoff must be finite in a periodic cell");
  if (points.size == 0) return list;
  require_room_by_density(points, lattice, 2 * radii.first, options, workers);

  const Images images(points, lattice, 2 * radii.second, workers);
  Hits hits = search_images(points, images, radii, options, workers);

  const size_t pairs = hits.ids.size();
  const size_t threads = workers.threads(pairs, kStreamGrain);
  list.i = Buffer<Id>(pairs);
  list.j = std::move(hits.ids);
  list.shifts = Buffer<Shift>(pairs * dims);
  list.distances = std::move(hits.distances);
  touch_pages(list.i.data(), pairs * sizeof(Id), threads);
  touch_pages(list.shifts.data(), pairs * dims * sizeof(Shift), threads);
  parallel_blocks(pairs, kPairsPerTask, threads, [&](size_t begin, size_t end, size_t /*thread*/) {
    with_dims(dims, [&](auto fixed) {
      label_pairs(fixed, images, hits.offsets.span(), begin, end, list);
    });
  });
  return list;
}

Buffer<double> pair_vectors(Rows<double> points, std::span<const double> cell,
                            std::span<const Id> i, std::span<const Id> j,
                            std::span<const Shift> shifts, Workers workers) {
  Buffer<double> vectors(shifts.size());
  const size_t threads = workers.threads(i.size(), kStreamGrain);
  touch_pages(vectors.data(), vectors.size() * sizeof(double), threads);
  with_dims(points.dims, [&](auto dims) {
    parallel_each(i.size(), threads, [=, out = vectors.data()](size_t at) {
      const auto from = size_t(i[at]);
      const auto to = size_t(j[at]);
      if (std::max(from, to) >= points.size)
        throw std::out_of_range("i or j has been changed, and no longer indexes the points");
      const auto shift = [&](size_t a) PKD_LAMBDA { return shifts[at * dims + a]; };
      for (size_t d = 0; d < dims; ++d)
        out[at * dims + d] = pair_vector(points[from], points[to], cell.data(), dims, shift, d);
    });
  });
  return vectors;
}

}  // namespace pkd
