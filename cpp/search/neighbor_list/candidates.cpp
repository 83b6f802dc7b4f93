#include "search/neighbor_list/candidates.hpp"

#include <numbers>

#include "base/parallel_algorithms.hpp"
#include "base/random.hpp"
#include "geometry/gather.hpp"
#include "geometry/metric.hpp"
#include "kdtree/build.hpp"
#include "search/neighbor_list/images.hpp"
#include "search/neighbor_list/nearby_rows.hpp"
#include "search/planner.hpp"
#include "search/range/radius.hpp"

namespace pkd {
namespace {

constexpr const char* kTooManyPairs = "the neighbour list of so long a cutoff";

std::pair<double, double> range_of_radii(const Geometry& geometry, const System& system) {
  if (system.radii.empty()) return {geometry.cutoff / 2, geometry.cutoff / 2};
  return extent(system.radii.data(), system.radii.size());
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
// This estimates a system's bytes by the first, and bounds them by the second, before any image is
// made.
struct Forecast {
  double likely = 0;
  double least = 0;

  void add(const Geometry& geometry, const System& system, const Lattice& lattice, double skin,
           Workers workers);
  void require_room() const {
    if (least > 0 && !fits_in_memory(least)) throw OutOfMemory(kTooManyPairs, likely);
  }
};

void Forecast::add(const Geometry& geometry, const System& system, const Lattice& lattice,
                   double skin, Workers workers) {
  const Rows<double> points = system.points;
  double cutoff = 2 * range_of_radii(geometry, system).first + skin;
  const size_t periodic = lattice.basis().size();
  if (periodic == 0 || geometry.has_two_sets) return;
  // The open directions use up no more of a pair's distance than the diagonal of the points' box.
  if (periodic < points.dims)
    cutoff = std::sqrt(simd::max(cutoff * cutoff - squared_diagonal(points, workers), 0));
  double cells = periodic % 2 ? 2 : 1;  // in a ball
  for (size_t d = periodic; d > 1; d -= 2) cells *= 2 * std::numbers::pi / double(d);
  for (const Lattice::Vector& vector : lattice.basis()) cells *= cutoff / vector.height;
  const double pairs = double(points.size) * double(points.size) * cells / (geometry.half ? 2 : 1);
  const double bytes = pairs * bytes_per_candidate(geometry, system, skin);
  likely += bytes;
  least += std::ldexp(bytes, -int(periodic));
}

// The search of one system's images from its homes.
struct ImageSearch {
  const Images& images;
  const Images* others;  // the homes, if they are of another set of points than the images
  std::span<const double> radii;
  std::pair<double, double> radius_range;  // One cutoff for all is a radius of half that.
  double margin;                           // the skin, and what rounding needs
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
    const double bound = Metric::reduce(reach(row)) * (1 + 4 * DBL_EPSILON) + 4 * DBL_MIN;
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

double rounding_in(const Geometry& geometry, const System& system, const Lattice& lattice,
                   double reach, Workers workers) {
  const double own = bound_rounding(system.points, lattice, reach, workers);
  return geometry.has_two_sets
             ? std::max(own, bound_rounding(system.other, lattice, reach, workers))
             : own;
}

}  // namespace

double bytes_per_candidate(const Geometry& geometry, const System& system, double skin) {
  const double cutoff = 2 * range_of_radii(geometry, system).first;
  const double are_pairs = skin > 0 ? std::pow(1 + skin / cutoff, -double(geometry.dims)) : 1;
  return sizeof(Id) + are_pairs * double(pair_bytes(geometry.dims));
}

void require_room_by_density(const Geometry& geometry, double skin, Workers workers) {
  Forecast forecast;
  for (size_t at = 0; at < geometry.systems(); ++at) {
    const System system = geometry.system(at);
    try {
      forecast.add(geometry, system, Lattice(system.cell, system.periodic, geometry.dims), skin,
                   workers);
    } catch (const std::invalid_argument&) {
      return;  // the search of that system says what is wrong with its cell
    }
    Interrupt::check();
  }
  forecast.require_room();
}

PairCandidates find_candidates(const Geometry& geometry, const System& system, double skin,
                               bool sort, Workers workers) {
  const Lattice lattice(system.cell, system.periodic, geometry.dims);
  const std::pair<double, double> radii = range_of_radii(geometry, system);
  if (radii.second == kInfinity && !lattice.basis().empty())
    throw std::invalid_argument("cutoff must be finite in a periodic cell");
  if (system.points.size == 0 || system.other.size == 0) return {};
  Forecast forecast;
  forecast.add(geometry, system, lattice, skin, workers);
  forecast.require_room();
  const double rounding = rounding_in(geometry, system, lattice, 2 * radii.second + skin, workers);
  // Halving a cutoff that is not a normal number may have rounded it down.
  const double margin = skin + rounding + (radii.second < DBL_MIN ? DBL_MIN : 0);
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
  const auto test = [&](const Shift* home, const Shift* image) {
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
  const FunctionRef<bool(const Shift*, const Shift*)> is_candidate(test);
  const ImageSearch search{images,
                           homes ? &*homes : nullptr,
                           system.radii,
                           radii,
                           margin,
                           geometry.half,
                           bytes_per_candidate(geometry, system, skin),
                           16 * rounding > reach ? &is_candidate : nullptr};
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
          to.widen(std::move(images.labels)), std::move(hits.offsets), std::move(hits.ids),
          rounding};
}

// A pair that was no candidate was more than the skin beyond its cutoff. So it is still no pair
// while no point has used up half of the skin, by moving or by growing.
std::optional<Buffer<Shift>> wraps_if_still_valid(const Geometry& before, const Geometry& now,
                                                  size_t system, const PairCandidates& candidates,
                                                  double skin, Workers workers) {
  constexpr double kMostWraps = 1024;  // A search says whether longer shifts fit in 32 bits.
  const System old = before.system(system);
  const System current = now.system(system);
  const Lattice lattice(current.cell, current.periodic, now.dims);
  const double reach = 2 * range_of_radii(before, old).second + skin;
  if (!(reach < 1e150)) return std::nullopt;  // only a search says whether a distance overflows
  const double rounding = candidates.rounding + rounding_in(now, current, lattice, reach, workers);
  const double allowed = skin / 2 - 2 * rounding - 1e-9 * reach - 1e-150;
  const size_t count = old.points.size + (now.has_two_sets ? old.other.size : 0);
  const size_t threads = workers.threads(count, kStreamGrain / 4);
  const auto row_of = [](const System& in, size_t i) {
    return i < in.points.size ? in.points[i] : in.other[i - in.points.size];
  };
  // Whether point i has stayed near its old place, once it has been moved by shift(a) cells.
  const auto stays = [&](size_t i, auto dims, const double* cell, const auto& shift) PKD_LAMBDA {
    const double grown = (current.radii.empty() ? now.cutoff / 2 : current.radii[i]) -
                         (old.radii.empty() ? before.cutoff / 2 : old.radii[i]);
    double square = 0;
    for (size_t d = 0; d < dims; ++d)
      square += Euclidean<0>::reduce(
          pair_vector(row_of(current, i), row_of(old, i), cell, dims, shift, d));
    return std::sqrt(square) + grown <= allowed;
  };
  const Buffer<size_t> strays = with_dims(now.dims, [&](auto dims) {
    return parallel_filter(
        count, threads,
        [&](size_t i) { return !stays(i, dims, nullptr, [](size_t) { return 0; }); },
        [](size_t i) { return i; });
  });
  if (strays.size() == 0) return Buffer<Shift>();
  Buffer<Shift> wraps(count * now.dims);
  parallel_fill(wraps.data(), wraps.size(), threads, 0);
  std::vector<double> whole(now.dims);
  for (const size_t i : strays) {
    std::ranges::fill(whole, 0);
    for (size_t a = 0; a < lattice.basis().size(); ++a) {
      const double cells =
          std::round(lattice.fraction(row_of(current, i), a) - lattice.fraction(row_of(old, i), a));
      for (size_t d = 0; d < now.dims; ++d) whole[d] += cells * lattice.basis()[a].shift[d];
    }
    if (!std::ranges::all_of(whole, [](double x) { return std::fabs(x) <= kMostWraps; }) ||
        !stays(i, now.dims, lattice.cell(), [&](size_t a) { return whole[a]; }))
      return std::nullopt;
    std::ranges::transform(whole, &wraps[i * now.dims], [](double x) { return Shift(x); });
  }
  return wraps;
}

}  // namespace pkd
