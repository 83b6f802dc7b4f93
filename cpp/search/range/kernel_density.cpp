#include "search/range/kernel_density.hpp"

#include "search/driver.hpp"
#include "search/underflow.hpp"

namespace pkd {
namespace {

// Whether a kernel is above zero at any distance. The others end at the bandwidth.
bool is_unbounded(Kernel kernel) {
  return kernel == Kernel::kGaussian || kernel == Kernel::kExponential;
}

class ScaledKernel {
 public:
  ScaledKernel(const DensityOptions& options, double nearest)
      : kernel_(options.kernel),
        bandwidth_(options.bandwidth),
        shift_(exponent(nearest / bandwidth_)) {}

  [[nodiscard]] double shift() const { return shift_; }

  // The kernel times exp(shift()), which makes it 1 at the query's nearest point.
  double operator()(double distance) const {
    const double x = distance / bandwidth_;
    if (is_unbounded(kernel_)) return std::exp(std::min(0.0, shift_ - exponent(x)));
    if (!(distance < bandwidth_)) return 0;
    if (kernel_ == Kernel::kTophat) return 1;
    if (kernel_ == Kernel::kCosine) return std::cos(std::numbers::pi / 2 * x);
    return 1 - (kernel_ == Kernel::kLinear ? x : x * x);
  }

  // The logarithm of the kernel itself.
  [[nodiscard]] double log(double distance) const {
    return is_unbounded(kernel_) ? -exponent(distance / bandwidth_) : std::log((*this)(distance));
  }

 private:
  [[nodiscard]] double exponent(double x) const {
    return kernel_ == Kernel::kGaussian ? x * x / 2 : kernel_ == Kernel::kExponential ? x : 0;
  }

  Kernel kernel_;
  double bandwidth_;
  double shift_;
};

// Sums a kernel over points of weight 1. A subtree on which it varies little is estimated.
class PlainSum {
 public:
  PlainSum(const DensityOptions& options, double nearest)
      : kernel_(options, nearest),
        options_(&options),
        absolute_(std::exp(std::min(options.log_absolute + kernel_.shift(), 0.0))) {}

  // Accounts for a whole subtree, if that stays within the allowed error, and returns whether it
  // has. nearest() and farthest() are the distances to the subtree's box.
  template <class Nearest, class Farthest>
  bool approximate(const Node& node, const Nearest& nearest, const Farthest& farthest) {
    const double most = kernel_(nearest());
    const double least = kernel_(farthest());
    if (most - least > (absolute_ + options_->relative * sum_) / options_->total_weight)
      return false;
    sum_ += double(node.size) * (most + least) / 2;
    return true;
  }
  void take(Id /*id*/, double distance) { sum_ += kernel_(distance); }
  [[nodiscard]] double log() const { return std::log(sum_) - kernel_.shift(); }

 private:
  ScaledKernel kernel_;
  const DensityOptions* options_;
  double absolute_;
  double sum_ = 0;
};

// With weights, a far point may outweigh the nearest by any factor, so each term is formed from
// logarithms, and the sum is kept relative to the greatest so far. A subtree is only ever left out.
class WeightedSum {
 public:
  WeightedSum(const DensityOptions& options, double nearest)
      : kernel_(options, nearest),
        options_(&options),
        log_relative_(std::log(options.relative)),
        log_total_(std::log(options.total_weight)) {}

  template <class Nearest, class Farthest>
  bool approximate(const Node& /*node*/, const Nearest& nearest,
                   const Farthest& /*farthest*/) const {
    return kernel_.log(nearest()) + log_total_ <=
           std::max(options_->log_absolute, log_relative_ + log());
  }
  void take(Id id, double distance) {
    const double term = std::log(options_->weights[size_t(id)]) + kernel_.log(distance);
    if (term > greatest_) {
      sum_ = 1 + sum_ * std::exp(greatest_ - term);
      greatest_ = term;
    } else if (term > -kInfinity) {
      sum_ += std::exp(term - greatest_);
    }
  }
  [[nodiscard]] double log() const { return std::log(sum_) + greatest_; }

 private:
  ScaledKernel kernel_;
  const DensityOptions* options_;
  double log_relative_;
  double log_total_;
  double greatest_ = -kInfinity;
  double sum_ = 0;
};

// The driver's job. The allowed error grows with the sum, and a walk takes the nearest points
// first, so most of the far subtrees need no visit. The collector has no merge(), since a scan
// would add the terms in another order.
template <class M, class Sum>
struct KernelJob {
  using Metric = M;

  struct Collector {
    [[nodiscard]] double bound() const { return job.support; }
    [[nodiscard]] static Needs needs() { return {}; }
    bool skip(const Node& node, const double* query) {
      const Box box = box_of(node, job.metric.dims());
      return sum.approximate(
          node, [&] { return job.distance(min_distance(job.metric, query, box)); },
          [&] { return job.distance(max_distance(job.metric, {query, query}, box)); });
    }
    void take(const Block& block) {
      for_each_bit(block.near,
                   [&](size_t i) { sum.take(block.ids[i], job.distance(block.distances[i])); });
    }

    const KernelJob& job;
    Sum sum;
  };

  [[nodiscard]] double distance(double reduced) const {
    return options.chords.distance(metric.root(reduced));
  }

  // Its sum is replaced by start().
  [[nodiscard]] Collector collector() const { return {*this, {options, 0}}; }
  void prefetch(Id tag) const { simd::prefetch(&options.nearest[size_t(tag)]); }
  double bound(const double* /*query*/, Id /*tag*/) const { return support; }
  void start(Collector& collector, double /*bound*/, Id tag) const {
    collector.sum = {options, options.nearest[size_t(tag)]};
  }
  void finish(const Collector& collector, const double* /*query*/, Id tag, size_t) const {
    sums[tag] = collector.sum.log();
  }

  Metric metric;
  const DensityOptions& options;
  double support;  // the reduced distance beyond which the kernel is 0
  double* sums;
};

}  // namespace

Buffer<double> log_kernel_sums(const Tree& tree, const AnyRows& queries,
                               const DensityOptions& options, Workers workers) {
  const ProgressPhase phase("summing kernels");
  // A kernel often reaches most of the points, so the plan assumes that it does.
  const Queries checked = Queries::checked(queries, workers);
  SearchOptions search_options{.norm = options.norm};
  const Request request{
      &tree, checked, {}, search_options, Demand::within(kInfinity).without_packets(), workers};
  search_options.norm.rescales = needs_rescaling(request);
  const Norm norm = search_options.norm;
  const PlannedSearch search = planned(request);
  Buffer<double> sums(row_count(queries));
  const auto run = [&]<class Metric>(const Metric& metric) {
    const double support = is_unbounded(options.kernel)
                               ? kLargest
                               : reduce_radius(metric, options.chords.reach(options.bandwidth));
    if (options.weights.empty()) {
      run_batch(search, KernelJob<Metric, PlainSum>{metric, options, support, sums.data()});
    } else {
      run_batch(search, KernelJob<Metric, WeightedSum>{metric, options, support, sums.data()});
    }
  };
  norm.is_euclidean() ? run(Euclidean<0>(tree.dims())) : run(Minkowski(tree.dims(), norm, {}));
  return sums;
}

}  // namespace pkd
