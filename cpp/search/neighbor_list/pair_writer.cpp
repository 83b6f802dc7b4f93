#include "search/neighbor_list/pair_writer.hpp"

#include "base/parallel_algorithms.hpp"
#include "geometry/metric.hpp"

namespace pkd {
namespace {

Buffer<Shift> less_wraps(std::span<const Shift> labels, const Shift* wraps, size_t dims,
                         size_t threads) {
  Buffer<Shift> moved(labels.size());
  parallel_each(labels.size() / (dims + 1), threads, [=, out = moved.data()](size_t k) {
    const size_t at = k * (dims + 1);
    const Shift point = out[at + dims] = labels[at + dims];
    for (size_t d = 0; d < dims; ++d)
      out[at + d] = labels[at + d] - wraps[size_t(point) * dims + d];
  });
  return moved;
}

}  // namespace

PairWriter::PairWriter(const Geometry& geometry, const System& system,
                       const PairCandidates& candidates, std::span<const Shift> wraps,
                       size_t threads)
    : dims_(geometry.dims),
      cutoff_(geometry.cutoff),
      system_(system),
      candidates_(candidates),
      homes_(candidates.homes.span()),
      images_(candidates.images.span()) {
  if (!wraps.empty()) {
    const size_t others = geometry.has_two_sets ? system.points.size * dims_ : 0;
    homes_ = (wrapped_[0] = less_wraps(homes_, wraps.data(), dims_, threads)).span();
    images_ = (wrapped_[1] = less_wraps(images_, &wraps[others], dims_, threads)).span();
  }
  if (dims_ > 3) return;
  for (size_t at = 0; at < system.cell.size(); ++at)
    cell_[at / dims_][at % dims_] = system.cell[at];
  table_ = Buffer<Entry>(images_.size() / (dims_ + 1));
  with_dims(dims_, [&](auto dims) {
    parallel_each(table_.size(), threads,
                  [dims, out = table_.data(), labels = images_, other = system.other](size_t k) {
                    const Shift* const label = &labels[k * (dims + 1)];
                    Entry entry{};
                    for (size_t d = 0; d < std::min<size_t>(dims, 3); ++d) {
                      entry.point[d] = other[size_t(label[dims])][d];
                      entry.shift[d] = entry.label[d] = label[d];
                    }
                    entry.label[3] = label[dims];
                    out[k] = entry;
                  });
  });
}

size_t PairWriter::measure_one_by_one(const Shift* home, std::span<const Id> images, Id* kept,
                                      double* distances) const {
  const auto i = size_t(home[dims_]);
  size_t count = 0;
  for (const Id image : images) {
    const Shift* const label = &images_[size_t(image) * (dims_ + 1)];
    const auto j = size_t(label[dims_]);
    const auto gap = [&](size_t d) {
      return std::fabs(pair_vector(
          system_.points[i], system_.other[j], system_.cell.data(), dims_,
          [&](size_t a) { return label[a] - home[a]; }, d));
    };
    const double square = Euclidean<0>(dims_).fold(gap);
    double distance = std::sqrt(square);
    if (square < kLeastNormal) {
      Norm norm;
      norm.rescales = true;
      distance = ExtendedMinkowski({dims_, norm, {}}).fold(gap);
    }
    kept[count] = image;
    distances[count] = distance;
    count += distance <= (system_.radii.empty() ? cutoff_ : system_.radii[i] + system_.radii[j]);
  }
  return count;
}

PKD_INLINE std::optional<size_t> PairWriter::measure_in_vectors(const Shift* home,
                                                                std::span<const Id> images,
                                                                Id* kept, double* distances) const {
  using simd::Doubles;
  constexpr size_t kGroups = ceil_div(6, simd::kLanes);  // of words in an entry
  if (dims_ > 3 || images.data() + images.size() + simd::kLanes > candidates_.numbers.end())
    return std::nullopt;
  const auto i = size_t(home[dims_]);
  Doubles from[3]{};
  Doubles own_shift[3]{};
  unrolled<3>([&](auto d) PKD_LAMBDA {
    if (d >= dims_) return;
    from[d] = simd::splat(system_.points[i][d]);
    own_shift[d] = simd::splat(double(home[d]));
  });
  const Entry* const table = table_.data();
  const double* const radii = system_.radii.data();
  const bool is_periodic = !system_.cell.empty();
  size_t count = 0;
  unsigned tiny = 0;
  for (size_t at = 0; at < images.size(); at += simd::kLanes) {
    const Id* const some = images.data() + at;  // Those past the end belong to the next row.
    Doubles words[kGroups][simd::kLanes];
    unrolled<kGroups>([&](auto group) PKD_LAMBDA {
      unrolled<simd::kLanes>([&](auto lane) PKD_LAMBDA {
        words[group][lane] =
            simd::load(reinterpret_cast<const double*>(table + some[lane]) + group * simd::kLanes);
      });
      simd::transpose(words[group]);
    });
    const auto word = [&](size_t w)
                          PKD_LAMBDA { return words[w / simd::kLanes][w % simd::kLanes]; };
    Doubles gaps[3];
    unrolled<3>([&](auto d) PKD_LAMBDA { gaps[d] = word(d) - from[d]; });
    if (is_periodic) {
      const auto shift = [&](size_t a) PKD_LAMBDA { return word(3 + a) - own_shift[a]; };
      unrolled<3>([&](auto d) PKD_LAMBDA {
        gaps[d] += shift(0) * cell_[0][d] + shift(1) * cell_[1][d] + shift(2) * cell_[2][d];
      });
    }
    const Doubles squares = gaps[0] * gaps[0] + gaps[1] * gaps[1] + gaps[2] * gaps[2];
    const Doubles lengths = simd::sqrt(squares);
    Doubles limits = simd::splat(cutoff_);
    if (radii) [[unlikely]]
      limits = radii[i] + simd::gather([&](size_t lane) PKD_LAMBDA {
                 return radii[table[some[lane]].label[3]];
               });
    const auto present = unsigned(simd::low_bits(std::min(simd::kLanes, images.size() - at)));
    const unsigned near = simd::at_most(lengths, limits) & present;
    tiny |= simd::at_most(squares, kLeastNormal) & present;
    compress(kept + count, simd::load(some), near);
    compress(distances + count, lengths, near);
    count += simd::count(near);
  }
  return tiny ? std::nullopt : std::optional(count);
}

template <class F>
PKD_INLINE void PairWriter::for_each_row(size_t piece, const F& f) const {
  constexpr size_t kEntriesInCache = 8192;
  constexpr size_t kAhead = 64;  // candidates
  Id kept[kPiece + simd::kLanes];
  double distances[kPiece + simd::kLanes];
  const std::span<const Id> numbers = candidates_.numbers.span();
  const std::span<const int64_t> offsets = candidates_.offsets.span();
  size_t at = piece * kPiece;
  const size_t end = std::min(numbers.size(), at + kPiece);
  auto row = size_t(std::ranges::upper_bound(offsets, int64_t(at)) - offsets.begin()) - 1;
  for (size_t fetched = table_.size() > kEntriesInCache ? at : end; at < end; ++row) {
    const std::span<const Id> images =
        numbers.subspan(at, std::min(end, size_t(offsets[row + 1])) - at);
    if (images.empty()) continue;
    at += images.size();
    for (; fetched < std::min(end, at + kAhead); ++fetched)
      simd::prefetch(&table_[size_t(numbers[fetched])]);
    const Shift* const home = &homes_[row * (dims_ + 1)];
    const std::optional<size_t> count = measure_in_vectors(home, images, kept, distances);
    f(home, kept, distances, count ? *count : measure_one_by_one(home, images, kept, distances));
  }
}

size_t PairWriter::count(size_t piece) const {
  size_t total = 0;
  for_each_row(piece, [&](const Shift*, const Id*, const double*, size_t count)
                          PKD_LAMBDA { total += count; });
  return total;
}

size_t PairWriter::write(size_t piece, const PairColumns& columns, size_t place) const {
  size_t at = place;
  with_dims(dims_, [&](auto dims) {
    const auto write_row = [&](const Shift* home, const Id* kept, const double* distances,
                               size_t count) PKD_LAMBDA {
      const auto first = Id(system_.first);
      const Id i = first + home[dims];
      Id* __restrict const is = columns.i.data() + at;
      Id* __restrict const js = columns.j.data() + at;
      Shift* __restrict const shifts = columns.shifts.data() + at * dims;
      double* __restrict const lengths = columns.distances.data() + at;
      for (size_t k = 0; k < count; ++k) {
        const auto image = size_t(kept[k]);
        const Shift* const label = dims == 3 ? table_[image].label : &images_[image * (dims + 1)];
        is[k] = i;
        js[k] = first + label[dims];
        for (size_t d = 0; d < dims; ++d) shifts[k * dims + d] = label[d] - home[d];
        lengths[k] = distances[k];
      }
      at += count;
    };
    for_each_row(piece, write_row);
  });
  return at - place;
}

}  // namespace pkd
