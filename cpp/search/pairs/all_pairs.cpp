#include "search/pairs/all_pairs.hpp"

#include "geometry/metric.hpp"
#include "search/queries.hpp"
#include "search/results/hit_list.hpp"

namespace pkd {
namespace {

// A tree's points in order of id: a column for each axis, and one of the ids. NaN fills them up.
class Columns {
 public:
  explicit Columns(const Tree& tree)
      : dims_(tree.dims()),
        stride_((round_up(tree.size(), simd::kLanes) + simd::kLanes) | 8),  // odd, in cache lines
        values_((dims_ + 1) * stride_) {
    const Storage& storage = tree.storage();
    // Every place, since a forged file may repeat an id and leave another's unwritten.
    for (size_t i = 0, end = dims_ * stride_; i < end; i += simd::kLanes)
      simd::store(values_.data() + i, simd::splat(kNaN));
    std::fill_n(axis(dims_), stride_, 0);
    const LiveRows row_of(tree, {1});
    const auto take = [&, out = values_.data(), stride = stride_](const Node& node) {
      if (!node.is_leaf()) return true;
      const Leaf leaf = storage.leaf(node);
      storage.with_precision([&, dims = dims_]<class T>(T) {
        for (size_t i = 0; i < node.size; ++i) {
          double* point = out + row_of(leaf.ids[i]);
          for (size_t d = 0; d < dims; ++d)
            point[d * stride] = node.is_heavy() ? storage.box(node).lo[d] : leaf.column<T>(d)[i];
          simd::store(point + dims * stride, leaf.ids[i]);
        }
      });
      return false;
    };
    storage.root().is_leaf() ? void(take(storage.root())) : storage.walk(storage.root(), take);
  }

  [[nodiscard]] size_t stride() const { return stride_; }
  [[nodiscard]] double* axis(size_t d) const { return values_.data() + d * stride_; }
  [[nodiscard]] const Id* ids() const { return reinterpret_cast<const Id*>(axis(dims_)); }

 private:
  size_t dims_;
  size_t stride_;
  Buffer<double> values_;
};

// Adds the points from `begin` on that are within the bound of one query.
template <class Metric>
[[gnu::noinline]] void add_hits(const Metric metric, const double* query, size_t query_stride,
                                const Columns& points, size_t begin, size_t end, double bound,
                                bool with_distances, HitList& found) {
  found.make_room(end - begin);
  simd::Doubles held[Metric::kDims + 1];  // or each store would make them be loaded again
  for (size_t d = 0; d < Metric::kDims; ++d) held[d] = simd::splat(query[d * query_stride]);
  const double* const columns = points.axis(0);
  const size_t stride = points.stride();
  const Id* const from = points.ids();
  Id* const ids = found.ids.data();
  double* const distances = found.distances.data();
  size_t size = found.size;
  for (size_t i = begin; i < end; i += simd::kLanes) {
    const simd::Doubles measured = measure(
        metric, [&](size_t d) PKD_LAMBDA { return simd::load(columns + d * stride + i); },
        [&](size_t d)
            PKD_LAMBDA { return Metric::kDims ? held[d] : simd::splat(query[d * query_stride]); });
    const unsigned near = simd::at_most(measured, bound);
    if (!near) continue;
    compress(ids + size, simd::load(from + i), near);
    if (with_distances) compress(distances + size, measured, near);
    size += simd::count(near);
  }
  found.size = size;
}

void write_hits(const HitList& found, const PairOptions& options, Pairs& pairs) {
  Hits& hits = pairs.partners;
  const bool distances = options.format.distances;
  const size_t stride = options.records ? 2 + size_t{distances} : 1;
  hits.ids = Buffer<Id>(found.size * stride);
  if (!options.records) {
    std::copy_n(found.ids.data(), found.size, hits.ids.data());
    if (distances) hits.distances = Buffer<double>(found.size);
    if (distances) std::copy_n(found.distances.data(), found.size, hits.distances.data());
    return;
  }
  Id* record = hits.ids.data();
  const Id* const ids = found.ids.data();
  for (size_t row = 0, at = 0; row < pairs.firsts.size(); ++row) {
    const Id label = pairs.firsts[row];
    for (const auto end = size_t(hits.offsets[row + 1]); at < end; ++at, record += stride) {
      record[0] = label;
      record[1] = ids[at];
      if (distances) record[2] = std::bit_cast<Id>(found.distances[at]);
    }
  }
}

}  // namespace

std::optional<Pairs> all_pairs(const Tree& first, const Tree& second, const PairOptions& options) {
  const auto search = [&](const auto& metric) -> std::optional<Pairs> {
    const double bound = reduce_radius(metric, options.radius);
    if (bound == kLargest) return std::nullopt;  // the search says whether a distance overflows
    const Columns queries(first);
    const std::optional<Columns> others =
        &first == &second ? std::nullopt : std::optional<Columns>(std::in_place, second);
    const size_t count = first.size();
    Pairs pairs{Buffer<Id>(count), {Buffer<int64_t>(count + 1), {}, {}}, first.issued()};
    std::copy_n(queries.ids(), count, pairs.firsts.data());
    pairs.partners.offsets[0] = 0;
    HitList found;
    const Box box = box_of(second.storage().root(), second.dims());
    unsigned near = 0;  // the queries of this vector that reach the second tree's box
    for (size_t row = 0; row < count; ++row) {
      const auto x = [&](size_t d) { return simd::load(queries.axis(d) + row); };
      if (row % simd::kLanes == 0)
        near = others ? simd::at_most(min_distances(metric, x, box), bound) : ~0U;
      if (near >> row % simd::kLanes & 1)
        add_hits(metric, queries.axis(0) + row, queries.stride(), others ? *others : queries,
                 options.ordered ? row + 1 : 0, second.size(), bound, options.format.distances,
                 found);
      pairs.partners.offsets[row + 1] = int64_t(found.size);
    }
    if (options.format.distances) metric.roots(found.distances.data(), found.size);
    write_hits(found, options, pairs);
    return pairs;
  };
  return with_metric(first.dims(), options.p, first.settings().period, search);
}

}  // namespace pkd
