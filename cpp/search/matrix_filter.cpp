// Points and queries are centred, scaled, and rounded to float32, with u = 2^-24.
// That moves a squared distance by at most 4 u (|x|^2 + |q|^2). The axes are summed in stages, and
// the stages' sums are then added up. Let a be the most additions that a term goes through: the
// axes of the longest stage, and one for each other stage. Then the norm |x|^2 is summed within
// a u |x|^2, and adding the products to it, fused or not, errs by at most
// (a + 1) u (2 |x|^2 + |q|^2). These are the first-order terms. The textbook bound has
// a u / (1 - a u) in place of a u, which is under 1.001 times as large, since a < 320. The float64
// sum that the filter stands for errs by far less than u. So with g = 1.01 (3 a + 16) u, which also
// covers the products of two errors,
//
//   |computed - true| <= g (|x|^2 + |q|^2) + kUnderflow.
//
// In many dimensions a tile is dropped as soon as its first axes alone put every pair beyond the
// bound. For that, the norms of the other axes are taken off again, each rounded up by g.
//
// A search for the k nearest points would measure about k ln(n / k) of them as its bound shrinks.
// So the points that pass wait until there are many, and the k that seem nearest go first.
//
// Far from the centre this error lets many points through. They are then measured a block at a
// time, so the worst case is the plain scan and a sixth more.

#include "search/matrix_filter.hpp"

#include <functional>

#include "base/instrumentation.hpp"
#include "search/planner.hpp"

namespace pkd {
namespace {

constexpr size_t kVector = simd::kFloatLanes;
constexpr size_t kPanel = 64;         // points: one bit each
constexpr size_t kRow = kPanel + 16;  // with room to store whole vectors
// A tile of sums fills three quarters of the registers.
constexpr size_t kTileQueries = 6;
constexpr size_t kTileVectors = kVector == 16 ? 4 : 2;

constexpr size_t kStage = 128;  // axes between tests of a tile, which then cost a fiftieth more

constexpr size_t kMostDims = 1 << 14;  // keeps the error bound's a below 320
constexpr int kScaledBits = 5;  // a typical point's scaled offset, which leaves room on both sides
constexpr double kMostNorm = 0x1p100;
constexpr double kUnderflow = 0x1p-80;  // far above what flushing denormals can lose
// Beyond these, float64 itself runs out of range between the scale and a distance.
constexpr double kLeastSpread = 1e-100;
constexpr double kMostSpread = 1e100;

double extent_of(const Storage& storage) {
  const Box box = box_of(storage.root(), storage.dims());
  const size_t axis = widest_axis(box, storage.dims());
  return box.hi[axis] - box.lo[axis];
}

constexpr size_t kCenterSamples = 15;  // points, whose medians an outlier cannot move

template <class Value>
double median_of_samples(const Value& value) {
  double values[kCenterSamples];
  for (size_t i = 0; i < kCenterSamples; ++i) values[i] = value(i);
  std::nth_element(values, values + kCenterSamples / 2, values + kCenterSamples);
  return values[kCenterSamples / 2];
}

// This is the error bound's a. All stages but the last have kStage axes.
size_t most_additions(size_t dims, size_t stages) {
  const size_t last = dims - (stages - 1) * kStage;
  return stages == 1 ? dims : std::max(last, kStage) + stages - 1;
}

}  // namespace

bool MatrixFilter::suits(const Storage& storage) {
  const double extent = extent_of(storage);
  return storage.dims() <= kMostDims && extent > kLeastSpread && extent < kMostSpread;
}

MatrixFilter::MatrixFilter(const Storage& storage, Norm norm)
    : storage_(storage),
      dims_(storage.dims()),
      stages_(std::max<size_t>(1, (dims_ + kStage / 2) / kStage)),
      center_(dims_),
      error_(1.01 * double(3 * most_additions(dims_, stages_) + 16) * 0x1p-24),
      columns_((dims_ + stages_) * kRow) {
  std::ranges::fill(columns_, 0);
  std::vector<double> samples(kCenterSamples * dims_);
  for (size_t i = 0; i < kCenterSamples; ++i)
    storage.copy_nth_point((2 * i + 1) * storage.size() / (2 * kCenterSamples),
                           &samples[i * dims_]);
  for (size_t d = 0; d < dims_; ++d)
    center_[d] = median_of_samples([&](size_t i) { return samples[i * dims_ + d]; });
  const double spread = median_of_samples([&](size_t i) {
    double most = 0;
    for (size_t d = 0; d < dims_; ++d)
      most = simd::max(most, std::fabs(samples[i * dims_ + d] - center_[d]));
    return most;
  });
  scale_ =
      std::ldexp(1, kScaledBits - std::ilogb(spread > kLeastSpread ? spread : extent_of(storage)));
  for (size_t d = 0; d < dims_; ++d)
    axis_scales_.push_back(scale_ * (norm.weights ? norm.weights[d].effect : 1));
}

void MatrixFilter::start(Rows<double> queries, std::span<const AnyCollector> collectors) {
  collectors_ = collectors;
  needs_ = collectors[0].needs();
  queries_.assign(round_up(queries.size, kTileQueries),
                  {0, -kFloatInfinity, -kFloatInfinity, kFloatInfinity});
  packed_.ensure(queries_.size() * dims_);
  std::fill_n(&packed_[(queries_.size() - kTileQueries) * dims_], kTileQueries * dims_, 0);
  later_norms_.assign(queries_.size() * (stages_ - 1), 0);
  for (size_t i = 0; i < queries.size; ++i) {
    queries_[i].norm = pack(queries[i], i);
    update_limits(i);
  }
  panels_.resize(ceil_div(points_ranked_together(dims_, needs_.copies, queries.size), kPanel));
  estimates_.ensure(panels_.size() * queries_.size() * kPanel);
}

// Returns the query's squared norm, or infinity if that is out of range.
double MatrixFilter::pack(const double* query, size_t number) {
  float* const out = &packed_[number / kTileQueries * kTileQueries * dims_ + number % kTileQueries];
  double norm = 0;
  for (size_t stage = stages_; stage-- > 0;) {
    simd::Doubles squares{};
    size_t d = stage * kStage;
    for (; d + simd::kLanes <= stage_end(stage); d += simd::kLanes) {
      const simd::Doubles offsets =
          (simd::load(query + d) - simd::load(&center_[d])) * simd::load(&axis_scales_[d]);
      squares += offsets * offsets;
      float factors[simd::kLanes];
      simd::store_narrowed(factors, -2 * offsets);
      for (size_t i = 0; i < simd::kLanes; ++i) out[(d + i) * kTileQueries] = factors[i];
    }
    for (; d < stage_end(stage); ++d) {
      const double offset = (query[d] - center_[d]) * axis_scales_[d];
      norm += offset * offset;
      out[d * kTileQueries] = float(-2 * offset);
    }
    norm += simd::reduce(squares, std::plus{});
    if (stage > 0)
      later_norms_[(stage - 1) * queries_.size() + number] =
          float(simd::min(norm, kMostNorm) * (1 + error_));
  }
  if (norm < kMostNorm) return norm;
  for (size_t d = 0; d < dims_; ++d) out[d * kTileQueries] = 0;
  return kInfinity;
}

float* MatrixFilter::estimates(size_t panel, size_t query) const {
  return &estimates_[(panel * queries_.size() + query) * kPanel];
}

size_t MatrixFilter::stage_end(size_t stage) const {
  return stage + 1 == stages_ ? dims_ : (stage + 1) * kStage;
}

void MatrixFilter::update_limits(size_t number) {
  const double bound = collectors_[number].bound();
  Query& query = queries_[number];
  const double scaled = std::min(bound * scale_ * scale_, 4 * kMostNorm);
  // The bound's share also covers the rounding of these two to float32.
  const double margin = error_ * (query.norm + std::fabs(scaled)) + kUnderflow;
  const bool in_range = query.norm < kInfinity;
  query.limit = !in_range   ? kFloatInfinity
                : bound < 0 ? -kFloatInfinity
                            : float(scaled - query.norm + margin);
  query.safe = in_range && bound >= 0 ? float(scaled - query.norm - margin) : -kFloatInfinity;
}

void MatrixFilter::add(const Node& leaf, Take take) {
  const Leaf points = storage_.leaf(leaf);
  for (size_t from = 0; from < leaf.size;) {
    const size_t count = std::min(leaf.size - from, kPanel - filled_);
    storage_.with_precision([&, out = &columns_[filled_]]<class T>(T) {
      for (size_t d = 0, dims = dims_; d < dims; ++d) {
        const T* column = points.column<T>(d) + from;
        const double center = center_[d];
        const double scale = axis_scales_[d];
        for (size_t i = 0; i < count; i += simd::kLanes)
          simd::store_narrowed(out + d * kRow + i, (simd::load(column + i) - center) * scale);
      }
    });
    if (filled_ == 0) panels_[waiting_].runs.clear();
    panels_[waiting_].runs.push_back({&leaf, from, count, filled_});
    from += count;
    filled_ += count;
    if (filled_ == kPanel) filter_panel();
    if (waiting_ == panels_.size()) flush(take);
  }
}

// Sets the panel's other points to zero. Returns those whose norms are out of range.
uint64_t MatrixFilter::sum_norms(uint64_t present) {
  uint64_t in_range = 0;
  for (size_t at = 0; at < kPanel; at += kVector) {
    const simd::Keys kept =
        (((simd::Keys{} + 1) << simd::lane_numbers()) & int32_t(present >> at)) != 0;
    simd::Floats norm{};
    for (size_t stage = stages_; stage-- > 0;) {
      simd::Floats part{};
      for (size_t d = stage * kStage, end = stage_end(stage); d < end; ++d) {
        float* row = &columns_[d * kRow + at];
        const simd::Floats x = kept ? simd::load_floats(row) : simd::Floats{};
        if (~present) simd::store(row, x);
        part = simd::fused(x, x, part);
      }
      norm += part;
      simd::store(&columns_[(dims_ + stage) * kRow + at],
                  norm * float(stage ? 1 + error_ : 1 - error_));
    }
    in_range |= uint64_t{simd::at_most(norm, simd::splat(float(kMostNorm / 2)))} << at;
  }
  return ~in_range;
}

void MatrixFilter::filter_panel() {
  Panel& panel = panels_[waiting_];
  const uint64_t present = simd::low_bits(filled_);
  panel.out_of_range = sum_norms(present);
  if (panel.out_of_range) sum_norms(present & ~panel.out_of_range);
  panel.passed.assign(queries_.size(), {panel.out_of_range, 0});
  for (size_t point = 0; point < filled_; point += kTileVectors * kVector) {
    tiles_.clear();
    for (size_t query = 0; query < queries_.size(); query += kTileQueries) tiles_.push_back(query);
    // One stage of the panel stays in the nearest cache while all the queries meet it.
    for (size_t stage = 0; stage < stages_; ++stage)
      std::erase_if(tiles_, [&](size_t query) { return !multiply(query, point, stage); });
  }
  for (size_t i = 0; i < collectors_.size(); ++i) {
    if (!panel.passed[i].near) continue;
    uint64_t wanted = 0;
    for (const Run& run : panel.runs) {
      const Id* ids = storage_.leaf(*run.leaf).ids + run.from;
      wanted |= (collectors_[i].wanted(ids, run.count) & simd::low_bits(run.count)) << run.at;
    }
    panel.passed[i].near &= wanted;
  }
  count_work(work_done.filtered, filled_ * collectors_.size());
  filled_ = 0;
  ++waiting_;
}

// A search for k points needs k copies of a repeated one, so Needs::copies gives k. If far more
// points have passed, this gives an estimate up to which there are k, or a few more.
float MatrixFilter::likely_limit(size_t query) {
  const auto estimated = [&](size_t panel) {
    return panels_[panel].passed[query].near & ~panels_[panel].out_of_range;
  };
  size_t count = 0;
  for (size_t panel = 0; panel < waiting_; ++panel)
    count += size_t(std::popcount(estimated(panel)));
  if (count / 2 <= needs_.copies) return kFloatInfinity;
  ranked_.size = 0;
  ranked_.make_room(count + simd::kLanes);
  for (size_t panel = 0; panel < waiting_; ++panel) {
    for_each_bit(estimated(panel), [&, all = estimates(panel, query)](size_t i) {
      ranked_.distances[ranked_.size++] = all[i];
    });
  }
  return float(ranked_.distance_of_about(needs_.copies, needs_.copies / 16));
}

void MatrixFilter::flush(Take take) {
  if (filled_ > 0) filter_panel();
  bool ranked = false;
  if (waiting_ > 1 || measures_in_rows(dims_, 2 * std::min(needs_.copies, kPanel))) {
    for (size_t i = 0; i < collectors_.size(); ++i)
      ranked |= (queries_[i].likely = likely_limit(i)) < kFloatInfinity;
  }
  if (ranked) {
    for (size_t panel = 0; panel < waiting_; ++panel) hand_over(panel, take);
    for (Query& query : queries_) query.likely = kFloatInfinity;
  }
  for (size_t panel = 0; panel < waiting_; ++panel) hand_over(panel, take);
  waiting_ = 0;
}

// Hands over a panel's likely points, unless the latest bound rules them out.
void MatrixFilter::hand_over(size_t number, Take take) {
  Interrupt::check();
  Panel& panel = panels_[number];
  has_row_ = 0;
  for (size_t i = 0; i < collectors_.size(); ++i) {
    Passed& passed = panel.passed[i];
    if (!passed.near) continue;
    const simd::Floats limit = simd::splat(std::min(queries_[i].limit, queries_[i].likely));
    uint64_t chosen = panel.out_of_range;
    for (size_t at = 0; at < kPanel; at += kVector)
      chosen |= uint64_t{simd::at_most(simd::load_floats(estimates(number, i) + at), limit)} << at;
    chosen &= passed.near;
    passed.near ^= chosen;
    const uint64_t sure = chosen & passed.sure & ~panel.out_of_range;
    for (const Run& run : panel.runs) {
      const auto part = [&](uint64_t bits) { return bits >> run.at & simd::low_bits(run.count); };
      if (part(chosen)) take(i, run, part(chosen & ~sure), part(sure));
    }
    update_limits(i);
  }
}

// Copies the points that share this one's vectors too, since other queries will want those.
const double* MatrixFilter::row(const Run& run, size_t i) {
  constexpr size_t kLanes = simd::kLanes;
  const size_t stride = round_up(dims_, 16) + 8;  // odd in cache lines, so rows use different sets
  if (!(has_row_ >> (run.at + i) & 1)) {
    rows_.ensure(kPanel * stride);
    const size_t first = i / kLanes * kLanes;
    const size_t count = std::min(run.count - first, kLanes);
    const Leaf points = storage_.leaf(*run.leaf);
    double* const out = &rows_[(run.at + first) * stride];
    storage_.with_precision([&, dims = dims_]<class T>(T) {
      const T* const columns = points.column<T>(0) + run.from + first;
      for (size_t d = 0; d < dims; d += kLanes) {
        simd::Doubles square[kLanes];
        unrolled<kLanes>([&](auto j) PKD_LAMBDA {
          square[j] = simd::load(columns + std::min(d + j, dims - 1) * points.stride);
        });
        simd::transpose(square);
        unrolled<kLanes>([&](auto j) PKD_LAMBDA {
          if (j < count) simd::store(out + j * stride + d, square[j]);
        });
      }
    });
    has_row_ |= simd::low_bits(count) << (run.at + first);
  }
  return &rows_[(run.at + i) * stride];
}

// Adds one stage's axes to a tile's sums. Returns whether it needs another stage.
bool MatrixFilter::multiply(size_t first_query, size_t first_point, size_t stage) {
  const float* const norms = &columns_[dims_ * kRow + first_point];
  float* const held = estimates(waiting_, first_query) + first_point;
  simd::Floats sums[kTileQueries][kTileVectors];
  unrolled<kTileQueries>([&](auto q) PKD_LAMBDA {
    unrolled<kTileVectors>([&](auto v) PKD_LAMBDA {
      sums[q][v] = stage == 0 ? simd::load_floats(norms + v * kVector) : simd::Floats{};
    });
  });
  const float* factors = &packed_[first_query * dims_ + stage * kStage * kTileQueries];
  const float* const end = &columns_[stage_end(stage) * kRow + first_point];
  for (const float* row = &columns_[stage * kStage * kRow + first_point]; row != end;
       row += kRow, factors += kTileQueries) {
    simd::Floats x[kTileVectors];
    unrolled<kTileVectors>([&](auto v) PKD_LAMBDA { x[v] = simd::load_floats(row + v * kVector); });
    unrolled<kTileQueries>([&](auto q) PKD_LAMBDA {
      const simd::Floats factor = simd::splat(factors[q]);
      unrolled<kTileVectors>(
          [&](auto v) PKD_LAMBDA { sums[q][v] = simd::fused(x[v], factor, sums[q][v]); });
    });
  }
  if (stage > 0) {
    unrolled<kTileQueries>([&](auto q) PKD_LAMBDA {
      unrolled<kTileVectors>([&](auto v) PKD_LAMBDA {
        sums[q][v] += simd::load_floats(held + q * kPanel + v * kVector);
      });
    });
  }
  if (stage + 1 < stages_) {
    unsigned near = 0;
    unrolled<kTileQueries>([&](auto q) PKD_LAMBDA {
      const float limit =
          queries_[first_query + q].limit + later_norms_[stage * queries_.size() + first_query + q];
      unrolled<kTileVectors>([&](auto v) PKD_LAMBDA {
        const simd::Floats later = simd::load_floats(norms + (stage + 1) * kRow + v * kVector);
        near |= simd::at_most(sums[q][v] - later, simd::splat(limit));
        simd::store(held + q * kPanel + v * kVector, sums[q][v]);
      });
    });
    return near;
  }
  unrolled<kTileQueries>([&](auto q) PKD_LAMBDA {
    const Query& query = queries_[first_query + q];
    Passed& passed = panels_[waiting_].passed[first_query + q];
    simd::Floats least = sums[q][0];
    unrolled<kTileVectors - 1>([&](auto v)
                                   PKD_LAMBDA { least = simd::min(least, sums[q][v + 1]); });
    if (!simd::at_most(least, simd::splat(query.limit))) return;
    unrolled<kTileVectors>([&](auto v) PKD_LAMBDA {
      const size_t at = first_point + v * kVector;
      simd::store(held + q * kPanel + v * kVector, sums[q][v]);
      passed.near |= uint64_t{simd::at_most(sums[q][v], simd::splat(query.limit))} << at;
      if (needs_.distances) return;
      // The sums began one error below the norms; three take them safely above.
      const simd::Floats most =
          sums[q][v] + simd::load_floats(norms + v * kVector) * float(3 * error_);
      passed.sure |= uint64_t{simd::at_most(most, simd::splat(query.safe))} << at;
    });
  });
  return false;
}

}  // namespace pkd
