#include "search/neighbor_list/images.hpp"

#include <bit>
#include <cfloat>
#include <cmath>
#include <stdexcept>
#include <string>

#include "base/parallel_algorithms.hpp"

namespace pkd {
namespace {

constexpr size_t kImagesPerTask = 4096;  // some tens of microseconds
// Of one point. With Images::kMostPoints, it keeps an id within 63 bits.
constexpr double kMostImages = 0x1p30;

// Every sum that makes a position, a fractional coordinate or a pair's vector has terms of at most
// the magnitude found here, and a few roundings for each axis.
double bound_rounding(Rows<double> points, const Lattice& lattice, double cutoff, Workers workers) {
  double farthest = 0;
  for (size_t d = 0; d < points.dims; ++d) {
    if (!lattice.moves_axis(d)) continue;
    farthest +=
        parallel_extent(points.size, kStreamGrain, workers.threads(points.size, kStreamGrain),
                        [&](size_t i) { return std::fabs(points[i][d]); })
            .second;
  }
  double magnitude = farthest;
  for (const Lattice::Vector& vector : lattice.basis())
    magnitude += ((farthest + cutoff) / vector.thickness + 2) * vector.magnitude;
  return 16 * double(points.dims + 2) * DBL_EPSILON * magnitude;
}

// The fractional coordinates at which the cell of the homes begins. Any would do, but a point that
// is its own home costs less, so the cell is centred on the points if it can hold most of them.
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

// On average, if the points are spread evenly.
double images_per_point(const Lattice& lattice, double cutoff) {
  double count = 1;
  for (const Lattice::Vector& vector : lattice.basis()) count *= 1 + 2 * cutoff / vector.thickness;
  return count;
}

// An image has a shift, and a tagged row here, in the tree's sieve and in its leaf.
void require_room_for_images(double count, size_t dims) {
  const size_t bytes = dims * sizeof(Shift) + 3 * (dims * sizeof(double) + sizeof(Id));
  require_memory(count * double(bytes),
                 "listing the images in all the cells that the cutoff spans");
}

// Finds the images of one point after another. In the reduced basis, their shifts fill a box.
class ImageFinder {
 public:
  ImageFinder(Rows<double> points, const Lattice& lattice, std::span<const double> corner,
              double reach)
      : points_(points), lattice_(lattice), corner_(corner), ranges_(lattice.basis().size()) {
    for (size_t a = 0; a < ranges_.size(); ++a)
      ranges_[a].margin = reach / lattice.basis()[a].thickness;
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
    images.firsts[point_] = first;
    for (size_t k = 0, row = first; k < count; ++k, ++row) {
      const Shift* const shift = &shifts_[order_[k] * dims];
      const bool shifted = std::any_of(shift, shift + dims, std::identity{});
      double* const position = &images.positions[row * Rows<double>::tagged_stride(dims)];
      for (size_t d = 0; d < dims; ++d) {
        images.shifts[row * dims + d] = shift[d];
        position[d] = points_[point_][d];
        if (shifted)
          position[d] += translation(lattice_.cell(), dims, [&](size_t a) { return shift[a]; }, d);
      }
      const Id id = images.ids.make(point_, k, shifted);
      simd::store(position + dims, id);
      if (order_[k] != home) continue;
      images.homes[point_] = id;
      for (size_t d = 0; d < dims; ++d) images.home_coordinates[point_ * dims + d] = position[d];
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
    throw std::invalid_argument("the shifts of point " + std::to_string(point_) +
                                " would not fit in 32 bits: it is too far from the cell, or the "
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
  size_t point_ = 0;
  std::vector<Shift> shifts_;
  std::vector<size_t> order_;
};

}  // namespace

Images::Images(Rows<double> points, const Lattice& lattice, double cutoff, Workers workers)
    : dims(points.dims),
      rounding(bound_rounding(points, lattice, cutoff, workers)),
      firsts(points.size),
      homes(points.size),
      home_coordinates(points.size * dims) {
  const double each = images_per_point(lattice, cutoff);
  require_room_for_images(each * double(points.size), dims);
  if (std::ranges::any_of(lattice.basis(),
                          [&](const auto& v) { return !(rounding < v.thickness); })) {
    throw std::invalid_argument(
        "float64 cannot tell the periodic images apart: the cell is nearly singular, or a point is "
        "too far from it");
  }
  const auto block = size_t(std::ceil(kImagesPerTask / each));
  const double reach = cutoff + rounding;
  const std::vector<double> corner = place_cell(points, lattice, workers);
  std::atomic<size_t> places{0};  // every bit that some image's place has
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
        places |= size_t(most) - 1;
        return size_t(total);
      },
      [&](size_t total) {
        ids.point_at = 1 + int(std::bit_width(places.load()));
        positions = Buffer<double>(total * Rows<double>::tagged_stride(dims));
        shifts = Buffer<Shift>(total * dims);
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
