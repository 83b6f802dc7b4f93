#include "search/neighbor_list/candidates.hpp"

#include "base/parallel_algorithms.hpp"
#include "base/random.hpp"
#include "geometry/gather.hpp"
#include "geometry/metric.hpp"
#include "kdtree/build.hpp"
#include "search/neighbor_list/forecast.hpp"
#include "search/neighbor_list/images.hpp"
#include "search/neighbor_list/nearby_rows.hpp"
#include "search/pairs/sparse_pairs.hpp"
#include "search/planner.hpp"
#include "search/range/radius.hpp"

namespace pkd {
namespace {

// The search of one system's images from its homes.
struct ImageSearch {
  const Images& images;
  const Images* others;  // the homes, if they are of another set of points than the images
  std::span<const double> radii;
  std::pair<double, double> radius_range;
  double margin;  // the skin, and what rounding needs
  bool half;
  double bytes_each;  // of a candidate
  // Null, unless the margin is wide. It tests a row and an image by the points that they stand for.
  const FunctionRef<bool(const Shift* home, const Shift* image)>* is_candidate;

  [[nodiscard]] size_t rows() const { return (others ? *others : images).homes.size(); }
  [[nodiscard]] const double* home(size_t row) const {
    return others ? others->rows()[row] : images.rows()[size_t(images.homes[row])];
  }
  [[nodiscard]] double radius(size_t row) const {
    return radii.empty() ? radius_range.first : radii[row];
  }
  [[nodiscard]] double reach(size_t row) const {
    return radius(row) + radius_range.second + margin;
  }
  // Whether an image at this distance, which is within a row's reach, is near enough by its radius.
  [[nodiscard]] bool accepts(size_t row, Id image, double distance) const {
    const auto point = size_t(images.labels[size_t(image) * (images.dims + 1) + images.dims]);
    return distance <= radii[row] + radii[point] + margin;
  }

  void drop_false_hits(size_t row, HitList& found) const {
    if (!is_candidate) return;
    const size_t stride = images.dims + 1;
    const Shift* const own =
        others ? &others->labels[row * stride] : &images.labels[size_t(images.homes[row]) * stride];
    found.filter([&](Id image, double /*distance*/) {
      return (*is_candidate)(own, &images.labels[size_t(image) * stride]);
    });
  }

  [[nodiscard]] Hits by_tree(bool sort, Workers workers) const;
  template <class Metric>
  [[nodiscard]] Hits by_measuring_all(const Metric& metric) const;
  void require_room_by_sampling(const Tree& tree, Workers workers) const;
};

// Counting all of an impossible list could take hours, so this counts for samples of the points. It
// believes the least of them, and leaves a close case to the exact count that follows.
void ImageSearch::require_room_by_sampling(const Tree& tree, Workers workers) const {
  constexpr size_t kSamples = 4;
  constexpr size_t kSampleSize = 128;
  Random random(rows());
  std::vector<double> queries;
  std::vector<double> reaches;
  for (size_t k = 0; k < kSamples * kSampleSize; ++k) {
    const size_t row = random.below(rows());
    queries.insert(queries.end(), home(row), home(row) + images.dims);
    reaches.push_back(radius(row) + radius_range.first + margin);
  }
  const Buffer<int64_t> counts = count_radius(
      tree, Rows<double>{queries.data(), reaches.size(), images.dims}, {{}, reaches}, workers);
  double least = kInfinity;
  for (const int64_t* sample = counts.begin(); sample < counts.end(); sample += kSampleSize)
    least = std::min(least, double(std::reduce(sample, sample + kSampleSize)) / kSampleSize);
  const double bytes = (least - 1) * double(rows()) / (half ? 2 : 1) * bytes_each;
  if (!fits_in_memory(bytes / 2)) throw OutOfMemory(kTooManyPairs, bytes);
}

Hits ImageSearch::by_tree(bool sort, Workers workers) const {
  const Balance balance{Settings::kFastLeafSize, Balance::kDefaultAlpha};
  const Tree tree(build_storage(images.rows(), balance, workers), {balance, {}},
                  Id(images.rows().size), 0);
  const auto require_room = [&] { require_room_by_sampling(tree, workers); };
  // Beside a search from so many points, a sample costs nothing. Fewer wait until the list is long.
  constexpr size_t kManyPoints = 65536;
  if (rows() >= kManyPoints) require_room();
  const Buffer<double> reaches(std::max<size_t>(radii.size(), 1));
  parallel_each(reaches.size(), workers.threads(reaches.size(), kStreamGrain),
                [&](size_t row) { reaches[row] = reach(row); });
  const RadiusOptions balls{
      {},
      reaches.span(),
      sort ? HitOrder::kById : HitOrder::kAny,
      SIZE_MAX,
      {.distances = !radii.empty(), .extra_bytes = size_t(bytes_each) - sizeof(Id)}};
  if (others) {
    return revised_radius(
        tree, others->rows(), balls, workers,
        [&](Id /*tag*/, size_t row, HitList& found) { drop_false_hits(row, found); }, require_room);
  }
  if (half && radii.empty() && !is_candidate) {
    if (std::optional<Hits> few = sparse_pairs(tree, images.homes.span(), balls, workers))
      return std::move(*few);
  }
  const auto revise = [&](Id own, size_t row, HitList& found) {
    if (!radii.empty()) {
      found.filter([&](Id image, double distance) {
        return (half ? image > own : image != own) && accepts(row, image, distance);
      });
    } else if (!half) {
      found.remove(own);
    }
    drop_false_hits(row, found);
  };
  return revised_radius(tree, images.homes.span(), half && radii.empty(), balls, workers, revise,
                        require_room);
}

// The images are in order, so a half list measures only those after the home.
template <class Metric>
Hits ImageSearch::by_measuring_all(const Metric& metric) const {
  const size_t count = images.rows().size;
  const size_t stride = count + simd::kLanes;
  const Buffer<double> columns(stride * metric.dims());
  for (size_t d = 0; d < metric.dims(); ++d) {
    for (size_t k = 0; k < count; ++k)
      columns[d * stride + k] = images.positions[k * metric.dims() + d];
    simd::store(&columns[d * stride + count], simd::splat(kNaN));
  }
  simd::Longs lanes{};
  for (size_t lane = 0; lane < simd::kLanes; ++lane) lanes[lane] = Id(lane);
  Hits hits{Buffer<int64_t>(rows() + 1), Buffer<Id>(rows() * count + simd::kLanes), {}};
  Id* out = hits.ids.data();
  hits.offsets[0] = 0;
  for (size_t row = 0; row < rows(); ++row) {
    // It errs on the far side, also where squares underflow.
    const double bound = Metric::reduce(reach(row)) * (1 + 4 * kEpsilon) + 4 * kLeastNormal;
    const double* const query = home(row);
    const Id own = others ? -1 : images.homes[row];
    simd::Doubles held[Metric::kDims + 1];  // or each store would make them be loaded again
    for (size_t d = 0; d < Metric::kDims; ++d) held[d] = simd::splat(query[d]);
    for (size_t k = half ? size_t(own + 1) : 0; k < count; k += simd::kLanes) {
      const simd::Doubles squares = measure(
          metric,
          [k, stride, x = columns.data()](size_t d)
              PKD_LAMBDA { return simd::load(x + d * stride + k); },
          [&](size_t d) PKD_LAMBDA { return Metric::kDims ? held[d] : simd::splat(query[d]); });
      const unsigned near = simd::at_most(squares, bound) & simd::bits(lanes != own - Id(k));
      compress(out, lanes + Id(k), near);
      out += simd::count(near);
    }
    hits.offsets[row + 1] = out - hits.ids.data();
  }
  Buffer<Id> found(size_t(hits.offsets[rows()]));
  std::copy(hits.ids.data(), out, found.data());
  hits.ids = std::move(found);
  return hits;
}

// Of two sets, only those points of a far larger one that may be near the other.
struct Narrowed {
  Narrowed(Rows<double> all, Rows<double> others, const Lattice& lattice, double reach,
           Workers workers)
      : rows(all) {
    constexpr size_t kFarLarger = 16;  // times; marking the space around a point takes that long
    if (all.size < kFarLarger * others.size) return;
    kept = nearby_rows(others, all, lattice, reach, workers);
    copies = Buffer<double>(kept.size() * all.dims);
    take_rows(reinterpret_cast<const char*>(all.data), 8 * all.dims, kept.span(),
              reinterpret_cast<char*>(copies.data()), workers);
    rows = {copies.data(), kept.size(), all.dims};
  }

  // Makes labels name the rows of the whole set.
  [[nodiscard]] Buffer<Shift> widen(Buffer<Shift> labels) const {
    for (size_t at = rows.dims; at < labels.size() && kept.size(); at += rows.dims + 1)
      labels[at] = Shift(kept[size_t(labels[at])]);
    return labels;
  }

  Rows<double> rows;
  Buffer<Id> kept;
  Buffer<double> copies;
};

Buffer<Shift> labels_of_homes(const Images& images, Workers workers) {
  Buffer<Shift> labels(images.homes.size() * (images.dims + 1));
  take_rows(reinterpret_cast<const char*>(images.labels.data()), sizeof(Shift) * (images.dims + 1),
            images.homes.span(), reinterpret_cast<char*>(labels.data()), workers);
  return labels;
}

}  // namespace

PairCandidates find_candidates(const Geometry& geometry, const System& system, double skin,
                               bool sort, Workers workers) {
  const Lattice lattice(system.cell, system.periodic, geometry.dims);
  const std::pair<double, double> radii = geometry.range_of_radii(system);
  if (radii.second == kInfinity && !lattice.basis().empty())
    throw std::invalid_argument("cutoff must be finite in a periodic cell");
  if (system.points.size == 0 || system.other.size == 0) return {};
  Forecast forecast;
  forecast.add(geometry, system, lattice, 2 * radii.first, skin, workers);
  forecast.require_room();
  const double rounding = bound_rounding(system, lattice, 2 * radii.second + skin, workers);
  // Halving a cutoff that is not a normal number may have rounded it down.
  const double margin = skin + rounding + (radii.second < kLeastNormal ? kLeastNormal : 0);
  const double reach = 2 * radii.second + margin;
  require_usable_images(system.other.size, lattice, 2 * radii.second + skin, rounding,
                        geometry.dims);

  const Narrowed from(system.points, system.other, lattice, reach, workers);
  const Narrowed to(system.other, system.points, lattice, reach, workers);
  if (from.rows.size == 0 || to.rows.size == 0) return {{}, {}, {}, {}, rounding};
  const std::vector<double> corner = place_cell(to.rows, lattice, workers);
  Images images(to.rows, lattice, corner, reach, workers);
  std::optional<Images> homes;
  if (geometry.has_two_sets) homes.emplace(from.rows, lattice, corner, std::nullopt, workers);
  // A huge cell or a far point can make rounding far wider than the cutoff. Keeping all that the
  // search then finds would take quadratic memory.
  const auto is_near_on_each_axis = [&](const Shift* home, const Shift* image) {
    const auto i = size_t(home[geometry.dims]);
    const auto j = size_t(image[geometry.dims]);
    const double limit =
        skin + (system.radii.empty() ? geometry.cutoff : system.radii[i] + system.radii[j]);
    const auto shift = [&](size_t a) { return image[a] - home[a]; };
    for (size_t d = 0; d < geometry.dims; ++d) {
      if (std::fabs(pair_vector(from.rows[i], to.rows[j], lattice.cell(), geometry.dims, shift,
                                d)) > limit)
        return false;
    }
    return true;
  };
  const FunctionRef<bool(const Shift*, const Shift*)> is_candidate(is_near_on_each_axis);
  const double bytes_each = bytes_per_candidate(geometry.dims, 2 * radii.first, skin);
  const ImageSearch search{images,       homes ? &*homes : nullptr,
                           system.radii, radii,
                           margin,       geometry.half,
                           bytes_each,   16 * rounding > reach ? &is_candidate : nullptr};
  Hits hits;
  // A search in a tree says whether a distance overflows.
  if (reach < 1e150 && !search.is_candidate &&
      measures_all_images(search.rows(), images.rows().size, geometry.dims)) {
    hits = geometry.dims == 3 ? search.by_measuring_all(Euclidean<3>(3))
                              : search.by_measuring_all(Euclidean<0>(geometry.dims));
  } else {
    hits = search.by_tree(sort, workers);
  }
  return {homes ? from.widen(std::move(homes->labels)) : labels_of_homes(images, workers),
          to.widen(std::move(images.labels)),
          std::move(hits.offsets),
          std::move(hits.ids),
          rounding,
          bytes_each};
}

}  // namespace pkd
