#include "search/neighbor_list/images.hpp"

#include <bit>
#include <cmath>
#include <cstdio>
#include <stdexcept>
#include <string>

#include "base/parallel_algorithms.hpp"

namespace pkd {
namespace {

constexpr size_t kImagesPerTask = 4096;  // some tens of microseconds
// Of one point.
constexpr double kMostImages = 0x1p30;

// On average, if the points are spread evenly.
double images_per_point(const Lattice& lattice, double cutoff) {
  double count = 1;
  for (const Lattice::Vector& vector : lattice.basis()) count *= 1 + 2 * cutoff / vector.thickness;
  return count;
}

// Finds the images of one point after another. In the reduced basis, their shifts fill a box.
class ImageFinder {
 public:
  ImageFinder(Rows<double> points, const Lattice& lattice, std::span<const double> corner,
              std::optional<double> reach)
      : points_(points),
        lattice_(lattice),
        corner_(corner),
        ranges_(lattice.basis().size()),
        only_homes_(!reach) {
    for (size_t a = 0; a < ranges_.size(); ++a)
      ranges_[a].margin = reach.value_or(0) / lattice.basis()[a].thickness;
  }

  // Turns to a point, and returns how many images it has.
  double start(size_t point) {
    point_ = point;
    double count = 1;
    for (size_t a = 0; a < ranges_.size(); ++a) {
      Range& range = ranges_[a];
      const double fraction = lattice_.fraction(points_[point], a) - corner_[a];
      range.home = -std::floor(fraction);
      const double inside = fraction + range.home;
      range.at = range.first = range.home - std::floor(range.margin + inside);
      range.last = range.home + std::floor(range.margin + (1 - inside));
      if (only_homes_) range.at = range.first = range.last = range.home;
      count *= range.last - range.first + 1;
    }
    return count;
  }

  // Writes that point's `count` images, from row `first` on.
  template <class Dims>
  void write(Dims dims, const Images& images, size_t first, size_t count) {
    shifts_.resize(count * dims);
    order_.resize(count);
    size_t home = 0;
    for (size_t k = 0; k < count; ++k, advance()) {
      if (k % kImagesPerTask == kImagesPerTask - 1) Interrupt::check();
      order_[k] = k;
      if (std::ranges::all_of(ranges_, [](const Range& r) { return r.at == r.home; })) home = k;
      for (size_t d = 0; d < dims; ++d) shifts_[k * dims + d] = shift_of_cell_vector(d);
    }
    sort_by_shift(dims);
    for (size_t k = 0, row = first; k < count; ++k, ++row) {
      const Shift* const shift = &shifts_[order_[k] * dims];
      const bool shifted = std::any_of(shift, shift + dims, std::identity{});
      for (size_t d = 0; d < dims; ++d) {
        images.labels[row * (dims + 1) + d] = shift[d];
        double& position = images.positions[row * dims + d] = points_[point_][d];
        if (shifted)
          position += translation(lattice_.cell(), dims, [&](size_t a) { return shift[a]; }, d);
      }
      images.labels[row * (dims + 1) + dims] = Shift(point_);
      if (order_[k] == home) images.homes[point_] = Id(row);
    }
  }

 private:
  // Multiples of one vector of the reduced basis.
  struct Range {
    double margin;  // the reach, as a fraction of the cell
    double first;
    double last;
    double home;
    double at;
  };

  // Steps through the box, with the last vector changing fastest.
  void advance() {
    for (size_t a = ranges_.size(); a-- > 0;) {
      if (++ranges_[a].at <= ranges_[a].last) return;
      ranges_[a].at = ranges_[a].first;
    }
  }

  [[nodiscard]] PKD_INLINE Shift shift_of_cell_vector(size_t d) const {
    double whole = 0;
    double magnitude = 0;
    for (size_t a = 0; a < ranges_.size(); ++a) {
      const double term = ranges_[a].at * lattice_.basis()[a].shift[d];
      whole += term;
      magnitude += std::fabs(term);
    }
    if (!(magnitude <= kMaxShift)) refuse_shift();
    return Shift(whole);
  }

  [[noreturn, gnu::noinline]] void refuse_shift() const {
    // Its row would mislead, since these points may be some of a set, or one system of a batch.
    std::string place;
    for (const double x : std::span(points_[point_], points_.dims)) {
      char digits[32];
      std::snprintf(digits, sizeof digits, "%g", x);
      place += (place.empty() ? "(" : ", ") + std::string(digits);
    }
    throw std::invalid_argument("the shifts of the point at " + place +
                                ") would not fit in 32 bits: it is too far from the cell, or the "
                                "cell is too slanted");
  }

  // They are in order already, unless the reduction has changed the basis.
  void sort_by_shift(size_t dims) {
    const auto before = [dims, shifts = shifts_.data()](size_t a, size_t b) {
      return std::ranges::lexicographical_compare(std::span(shifts + a * dims, dims),
                                                  std::span(shifts + b * dims, dims));
    };
    if (!std::ranges::is_sorted(order_, before)) std::ranges::sort(order_, before);
  }

  Rows<double> points_;
  const Lattice& lattice_;
  std::span<const double> corner_;
  std::vector<Range> ranges_;
  bool only_homes_;
  size_t point_ = 0;
  std::vector<Shift> shifts_;
  std::vector<size_t> order_;
};

// At least the length of any point's part that shifts can move.
double farthest_of(Rows<double> points, const Lattice& lattice, Workers workers) {
  double farthest = 0;
  for (size_t d = 0; d < points.dims; ++d) {
    if (!lattice.moves_axis(d)) continue;
    farthest +=
        parallel_extent(points.size, kStreamGrain, workers.threads(points.size, kStreamGrain),
                        [&](size_t i) { return std::fabs(points[i][d]); })
            .second;
  }
  return farthest;
}

}  // namespace

// Every sum that makes a position, a fractional coordinate or a pair's vector has terms of at most
// the magnitude found here, and a few roundings for each axis.
double bound_rounding(const System& system, const Lattice& lattice, double cutoff,
                      Workers workers) {
  // Points within this share of a vector from the origin lie in the middle half of the cell that
  // place_cell() gives them. None is shifted along it, so its length adds no rounding.
  constexpr double kNeverShifted = 0.125;
  if (lattice.basis().empty()) return 0;
  double farthest = farthest_of(system.points, lattice, workers);
  if (system.other.data != system.points.data)
    farthest = std::max(farthest, farthest_of(system.other, lattice, workers));
  double magnitude = farthest;
  for (const Lattice::Vector& vector : lattice.basis()) {
    const double cells = (farthest + cutoff) / vector.thickness;
    if (!(cells < kNeverShifted)) magnitude += (cells + 2) * vector.magnitude;
  }
  return 16 * double(system.points.dims + 2) * kEpsilon * magnitude;
}

// Points that fit in about one cell are centred in it, which gives them the fewest images.
// bound_rounding() relies on that.
std::vector<double> place_cell(Rows<double> points, const Lattice& lattice, Workers workers) {
  constexpr double kAboutOneCell = 1.25;
  std::vector<double> corner(lattice.basis().size());
  for (size_t a = 0; a < corner.size(); ++a) {
    const auto [least, greatest] =
        parallel_extent(points.size, kStreamGrain, workers.threads(points.size, kStreamGrain),
                        [&](size_t i) { return lattice.fraction(points[i], a); });
    if (greatest - least < kAboutOneCell) corner[a] = (least + greatest - 1) / 2;
  }
  return corner;
}

void require_usable_images(size_t points, const Lattice& lattice, double cutoff, double rounding,
                           size_t dims) {
  // An image has a label, and a row here, in the tree's sieve, in its leaf and in a table.
  const size_t bytes = (dims + 1) * (sizeof(Shift) + 4 * sizeof(double));
  require_memory(images_per_point(lattice, cutoff) * double(points) * double(bytes),
                 "listing the images in all the cells that the cutoff spans");
  if (std::ranges::any_of(lattice.basis(),
                          [&](const auto& v) { return !(rounding < v.thickness); })) {
    throw std::invalid_argument(
        "float64 cannot tell the periodic images apart: the cell is nearly singular, or a point is "
        "too far from it");
  }
}

Images::Images(Rows<double> points, const Lattice& lattice, std::span<const double> corner,
               std::optional<double> reach, Workers workers)
    : dims(points.dims), homes(points.size) {
  const auto block =
      size_t(std::ceil(kImagesPerTask / images_per_point(lattice, reach.value_or(0))));
  parallel_scan(
      points.size, block, workers.threads(points.size, block),
      [&](size_t begin, size_t end) {
        ImageFinder finder(points, lattice, corner, reach);
        double total = 0;
        double most = 0;
        for (size_t i = begin; i < end; ++i) {
          const double count = finder.start(i);
          total += count;
          most = std::max(most, count);
        }
        // A point at a corner of a cell of many dimensions has far more than the average.
        if (most > kMostImages)
          throw std::invalid_argument(
              "a point has more than 2**30 images within the cutoff of the cell");
        return size_t(total);
      },
      [&](size_t total) {
        positions = Buffer<double>(total * dims);
        labels = Buffer<Shift>(total * (dims + 1));
      },
      [&](size_t begin, size_t end, size_t first) {
        ImageFinder finder(points, lattice, corner, reach);
        with_dims(dims, [&](auto fixed) {
          for (size_t i = begin; i < end; ++i) {
            const auto count = size_t(finder.start(i));
            finder.write(fixed, *this, std::exchange(first, first + count), count);
          }
        });
      });
}

}  // namespace pkd
