// The driver's jobs write each neighbourhood's covariance where its axes will go, and a second pass
// diagonalises those a vector at a time.
//
// The order of a sum decides its last bits. The k nearest points are added by distance and id, so
// their result is the same for any tree. The points within a radius are added as the query's own
// walk meets them. They cannot use packets, whose order depends on the other queries and on the
// engine.
#include "search/axes/principal_axes.hpp"

#include "geometry/jacobi.hpp"
#include "search/axes/nearby_points.hpp"
#include "search/driver.hpp"
#include "search/knn/packet_search.hpp"

namespace pkd {
namespace {

// In a periodic box, the image of a point that is nearest to the query.
template <class Metric>
PKD_INLINE Point3 nearest_image(const Metric& metric, Point3 point, const double* query) {
  if constexpr (std::is_same_v<Metric, Minkowski>) {
    for (size_t d = 0; d < metric.dims(); ++d) {
      const double gap = point[d] - query[d];
      if (metric.wrap(gap, d) < std::fabs(gap)) point[d] -= std::copysign(metric.period(d), gap);
    }
  }
  return point;
}

// Puts each query's count, centroid and covariance into its row of the result. It marks in
// `tiny` the rows whose covariance is in the tiny unit of Moments.
class MomentWriter {
 public:
  MomentWriter(const Tree& tree, const Queries& queries, PrincipalAxes& result,
               std::span<uint8_t> tiny, Workers workers)
      : dims_(tree.dims()),
        wrapped_(tree.settings().period.empty() ? nullptr : queries.given()),
        result_(result),
        tiny_(tiny) {
    if (!queries.given()) own_rows_.emplace(tree, workers);
  }

  void prefetch(Id tag) const {
    const size_t row = row_of(tag);
    simd::prefetch(&result_.counts[row]);
    simd::prefetch_span(&result_.centroids[row * dims_], 8 * dims_);
    simd::prefetch_span(&result_.axes[row * dims_ * dims_], 8 * dims_ * dims_);
  }

  void write(Id tag, const double* query, Moments& moments) const {
    moments.settle();
    const size_t row = row_of(tag);
    result_.counts[row] = int64_t(moments.count());
    double total_variance = 0;
    for (size_t i = 0; i < dims_; ++i) {
      result_.centroids[row * dims_ + i] = moments.mean(i) + unwrapping(row, query, i);
      for (size_t j = i; j < dims_; ++j)
        result_.axes[(row * dims_ + i) * dims_ + j] = moments.covariance(i, j);
      total_variance += moments.covariance(i, i);
    }
    if (moments.unit() != 1 && total_variance > 0) tiny_[row] = 1;
    if (moments.count() > 0 && !std::isfinite(total_variance)) [[unlikely]] {
      throw std::invalid_argument(
          "floating-point overflow: a neighbourhood's sum of squares exceeds the range of float64; "
          "rescale the coordinates");
    }
  }

  void note_reach(Id tag, double reach) const {
    if (result_.reaches.size()) result_.reaches[row_of(tag)] = reach;
  }

 private:
  [[nodiscard]] size_t row_of(Id tag) const { return own_rows_ ? (*own_rows_)(tag) : size_t(tag); }

  // The driver wraps a query into the periodic box. Its centroid belongs near where it was given.
  [[nodiscard]] double unwrapping(size_t row, const double* query, size_t axis) const {
    if (!wrapped_) return 0;
    return std::visit([&](auto rows) { return double(rows[row][axis]); }, *wrapped_) - query[axis];
  }

  size_t dims_;
  const AnyRows* wrapped_;  // the queries as given, if the driver wraps them
  std::optional<LiveRows> own_rows_;
  PrincipalAxes& result_;
  std::span<uint8_t> tiny_;
};

// The driver's job for all the points within a radius.
template <class M>
struct BallAxesJob {
  using Metric = M;

  struct Collector {
    [[nodiscard]] double bound() const { return job.limit; }
    [[nodiscard]] static Needs needs() { return {.copies = 1, .distances = false}; }
    PKD_INLINE void take(const Block& block, const Node& leaf, const double* query) {
      const auto first = size_t(block.ids - job.storage.leaf(leaf).ids);
      for_each_bit(block.near, [&](size_t i) PKD_LAMBDA {
        Point3 point{};
        job.storage.copy_point(leaf, first + i, point.data());
        point = nearest_image(job.metric, point, query);
        leaf.is_heavy() ? moments.add_copies(point, leaf.size) : moments.add(point);
      });
    }

    const BallAxesJob& job;
    Moments moments;
  };

  [[nodiscard]] Collector collector() const { return {*this, {}}; }
  void prefetch(Id tag) const { writer.prefetch(tag); }
  double bound(const double* query, Id /*tag*/) const {
    if (limit == kLargest && storage.size() > 0) [[unlikely]]
      require_no_overflow(metric, limit, {query, query}, storage.box(storage.root()));
    return limit;
  }
  static void start(Collector& ball, double /*bound*/, Id /*tag*/) { ball.moments.clear(); }
  void finish(Collector& ball, const double* query, Id tag, size_t /*thread*/) const {
    writer.write(tag, query, ball.moments);
  }

  Metric metric;
  const Storage& storage;
  const MomentWriter& writer;
  double limit;  // the radius, reduced
};

// The search for nearest neighbours in packets, with a row of scratch for each lane as its result.
template <class Job>
class AxesPackets final : public PacketSearch {
 public:
  AxesPackets(const Tree& tree, const Job& job, size_t thread)
      : job_(job),
        thread_(thread),
        options_{{}, job.k},
        found_(Lanes::kCount, job.k),
        writer_(tree, options_, found_.distances.data(), found_.ids.data()),
        // That search's upper bound is exclusive.
        search_(make_nearest_packets(tree, {}, std::nextafter(job.radius, kInfinity), writer_)) {}

  unsigned answer(const Packet& packet) override {
    Packet by_lane = packet;
    for (size_t lane = 0; lane < packet.size; ++lane) {
      job_.prefetch(packet.tags[lane]);
      by_lane.tags[lane] = Id(lane);
    }
    const unsigned declined = search_->answer(by_lane);
    for_each_bit(packet.used() & ~declined, [&](size_t lane) {
      Neighbors row{&found_.distances[lane * job_.k], &found_.ids[lane * job_.k], job_.k};
      while (row.count > 0 && row.ids[row.count - 1] == writer_.missing()) --row.count;
      job_.describe(row, packet.queries[lane], packet.tags[lane], thread_);
    });
    return declined;
  }

 private:
  const Job& job_;
  size_t thread_;
  KnnOptions options_;
  KnnResult found_;
  ResultWriter writer_;
  std::unique_ptr<PacketSearch> search_;
};

// The driver's job for the k nearest points within a radius.
template <class M>
struct NearestAxesJob {
  using Metric = M;
  using Collector = NearestMany<Metric>;

  [[nodiscard]] Collector collector() const { return {metric, k}; }
  void prefetch(Id tag) const { writer.prefetch(tag); }
  double bound(const double* /*query*/, Id /*tag*/) const { return limit; }
  static void start(Collector& nearest, double bound, Id /*tag*/) { nearest.start(bound); }
  void finish(Collector& nearest, const double* query, Id tag, size_t thread) const {
    const Neighbors found = nearest.finish();
    if (found.count < k && storage.size() > 0)
      require_no_overflow(metric, limit, {query, query}, storage.box(storage.root()));
    describe(found, query, tag, thread);
  }
  [[nodiscard]] std::unique_ptr<PacketSearch> packets(const PlannedSearch& search,
                                                      size_t thread) const {
    return std::make_unique<AxesPackets<NearestAxesJob>>(*search.tree, *this, thread);
  }

  void describe(Neighbors found, const double* query, Id tag, size_t thread) const {
    NearbyPoints& points = nearby.get(thread, storage, k);
    Moments moments;
    for (const Id id : std::span(found.ids, found.count)) {
      const Point3* point = points.find(id);
      if (!point) {
        points.bring_in(metric, query, found);
        point = points.find(id);
      }
      moments.add(nearest_image(metric, *point, query));
    }
    writer.write(tag, query, moments);
    if (found.count == k) writer.note_reach(tag, found.distances[k - 1]);
  }

  Metric metric;
  const Storage& storage;
  const MomentWriter& writer;
  PerThread<NearbyPoints>& nearby;
  size_t k;
  double radius;
  double limit = reduce_radius(metric, radius);
};

void find_moments(const PlannedSearch& search, Neighborhood neighborhood,
                  const MomentWriter& writer) {
  const Storage& storage = search.storage();
  const auto run = [&]<class Metric>(const Metric& metric) {
    if (!neighborhood.k) {
      const double limit = reduce_radius(metric, neighborhood.radius);
      return run_batch(search, BallAxesJob<Metric>{metric, storage, writer, limit});
    }
    PerThread<NearbyPoints> nearby(search.plan.threads);
    run_batch(search, NearestAxesJob<Metric>{metric, storage, writer, nearby, search.demand.most,
                                             neighborhood.radius});
  };
  if (!search.period.empty() || search.options.norm.rescales)
    return run(Minkowski(storage.dims(), search.options.norm, search.period));
  storage.dims() == 2 ? run(Euclidean<2>(2)) : run(Euclidean<3>(3));
}

}  // namespace

PrincipalAxes::PrincipalAxes(size_t rows, size_t dims) {
  require_memory(8 * double(rows) * double((dims + 1) * (dims + 1)));
  counts = Buffer<int64_t>(rows);
  centroids = Buffer<double>(rows * dims);
  variances = Buffer<double>(rows * dims);
  axes = Buffer<double>(rows * dims * dims);
}

PrincipalAxes principal_axes(const Tree& tree, const Queries& queries, Neighborhood neighborhood,
                             Workers workers) {
  constexpr size_t kMatricesPerTask = 2048;  // about a hundred microseconds
  const size_t dims = tree.dims();
  const size_t rows = queries.size();
  if (dims != 2 && dims != 3) {
    throw std::invalid_argument("principal_axes needs a tree in 2 or 3 dimensions, not " +
                                std::to_string(dims));
  }
  PrincipalAxes result(rows, dims);
  if (neighborhood.reports_reach) result.reaches = Buffer<double>(rows);
  std::ranges::fill(result.reaches, neighborhood.radius);
  std::vector<uint8_t> tiny(rows);
  const SearchOptions options;
  const Demand demand =
      neighborhood.k ? Demand::nearest(std::max<size_t>(1, std::min(*neighborhood.k, tree.size())))
                     : Demand::within(neighborhood.radius).without_packets();
  plan_and_search({&tree, queries, tree.settings().period, options, demand, workers},
                  [&](const PlannedSearch& search) {
                    touch_pages(result.counts.data(), 8 * rows, search.plan.threads);
                    for (const Buffer<double>* part : {&result.centroids, &result.axes})
                      touch_pages(part->data(), 8 * part->size(), search.plan.threads);
                    find_moments(search, neighborhood, {tree, queries, result, tiny, workers});
                  });
  // A tree of fewer than k points has given all that it has, and any other point would be wanted.
  if (neighborhood.k > tree.size()) std::ranges::fill(result.reaches, neighborhood.radius);
  const ProgressPhase phase("finding axes");
  parallel_blocks(rows, kMatricesPerTask, workers.threads(rows, kMatricesPerTask),
                  [&](size_t begin, size_t end, size_t /*thread*/) {
                    diagonalize(&result.axes[begin * dims * dims], end - begin, dims,
                                &result.variances[begin * dims]);
                    for (size_t row = begin; row < end; ++row) {
                      if (!tiny[row]) continue;
                      for (double& variance : std::span(&result.variances[row * dims], dims))
                        variance = variance * Moments::kTinyUnit * Moments::kTinyUnit;
                    }
                  });
  return result;
}

}  // namespace pkd
