#include "search/neighbor_list/forecast.hpp"

#include <numbers>
#include <stdexcept>

#include "base/parallel_algorithms.hpp"

namespace pkd {
namespace {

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

}  // namespace

double bytes_per_candidate(size_t dims, double cutoff, double skin) {
  const double are_pairs = skin > 0 ? std::pow(1 + skin / cutoff, -double(dims)) : 1;
  return sizeof(Id) + are_pairs * double(pair_bytes(dims));
}

void Forecast::add(const Geometry& geometry, const System& system, const Lattice& lattice,
                   double cutoff, double skin, Workers workers) {
  const Rows<double> points = system.points;
  double reach = cutoff + skin;
  const size_t periodic = lattice.basis().size();
  if (periodic == 0 || geometry.has_two_sets) return;
  // The open directions use up no more of a pair's distance than the diagonal of the points' box.
  if (periodic < points.dims)
    reach = std::sqrt(simd::max(reach * reach - squared_diagonal(points, workers), 0));
  double cells = periodic % 2 ? 2 : 1;  // in a ball
  for (size_t d = periodic; d > 1; d -= 2) cells *= 2 * std::numbers::pi / double(d);
  for (const Lattice::Vector& vector : lattice.basis()) cells *= reach / vector.height;
  const double pairs = double(points.size) * double(points.size) * cells / (geometry.half ? 2 : 1);
  const double bytes = pairs * bytes_per_candidate(points.dims, cutoff, skin);
  likely_ += bytes;
  least_ += std::ldexp(bytes, -int(periodic));
}

void require_room_by_density(const Geometry& geometry, double skin, Workers workers) {
  Forecast forecast;
  for (size_t at = 0; at < geometry.systems(); ++at) {
    const System system = geometry.system(at);
    try {
      forecast.add(geometry, system, Lattice(system.cell, system.periodic, geometry.dims),
                   2 * geometry.range_of_radii(system).first, skin, workers);
    } catch (const std::invalid_argument&) {
      return;  // the search of that system says what is wrong with its cell
    }
    Interrupt::check();
  }
  forecast.require_room();
}

}  // namespace pkd
