#include "search/neighbor_list/skin.hpp"

#include "base/parallel_algorithms.hpp"
#include "geometry/metric.hpp"
#include "search/neighbor_list/images.hpp"

namespace pkd {

// A pair that was no candidate was more than the skin beyond its cutoff. So it is still no pair
// while no point has used up half of the skin, by moving or by growing.
std::optional<Buffer<Shift>> wraps_if_still_valid(const Geometry& before, const Geometry& now,
                                                  size_t system, const PairCandidates& candidates,
                                                  double skin, Workers workers) {
  constexpr double kMostWraps = 1024;  // A search says whether longer shifts fit in 32 bits.
  const System old = before.system(system);
  const System current = now.system(system);
  const Lattice lattice(current.cell, current.periodic, now.dims);
  const double reach = 2 * before.range_of_radii(old).second + skin;
  if (!(reach < 1e150)) return std::nullopt;  // only a search says whether a distance overflows
  const double rounding = candidates.rounding + bound_rounding(current, lattice, reach, workers);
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
