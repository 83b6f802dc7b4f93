// Builds a subtree on one thread. Its points, or for wide rows their numbers, should fit in cache.
//
// The rows are transposed into columns. Each split keeps its larger side in place and moves the
// smaller just past it, to be finished first: so the columns never need more than twice the
// points, and at most log2(n) parts wait, however deep ties make the tree.
//
// Wide rows would cost too much to move at every split. They stay where they are, only their row
// numbers move, and a column is gathered when it is needed. The tree is the same either way.
#pragma once

#include <numeric>
#include <optional>
#include <tuple>

#include "base/instrumentation.hpp"
#include "base/random.hpp"
#include "kdtree/split.hpp"
#include "kdtree/storage.hpp"

namespace pkd {

template <class T>
class BaseCase {
 public:
  BaseCase(const Storage& storage, Balance balance)
      : storage_(storage), balance_(balance), wide_(is_wide(storage.dims())) {}

  // A subtree that is left for another BaseCase to build from the same rows.
  struct Deferred {
    Node* node;
    std::vector<uint32_t> members;  // row numbers
  };

  static bool is_wide(size_t dims) { return dims * sizeof(T) >= kWideRow; }

  // With `copy`, the rows' memory may then be reused for the subtree that build() makes.
  void load(Rows<T> rows, bool copy) {
    reserve(rows.size);
    wide_ ? keep_rows(rows, copy) : transpose(rows);
    std::iota(origins_.data(), origins_.data() + rows.size, 0);
  }

  // The same for some of the wide rows that another has loaded, and keeps meanwhile.
  void load(const BaseCase& other, std::span<const uint32_t> members) {
    reserve(members.size());
    keep_rows(other.rows_, false);
    std::ranges::copy(members, origins_.data());
  }

  void build(Node& root, Allocator& allocator) {
    split(root, 0, allocator);
    refit();
  }

  // Builds all but the subtrees of at most `deferred_size` points, which it returns. Call refit()
  // once those have been built.
  std::vector<Deferred> split(Node& root, size_t deferred_size, Allocator& allocator) {
    std::vector<Deferred> deferred;
    inner_.clear();
    waiting_.assign(1, {&root, 0, size_});
    while (!waiting_.empty()) {
      const Part part = waiting_.back();
      waiting_.pop_back();
      if (deferred_size) Interrupt::check();
      if (deferred_size && part.size <= deferred_size) {
        deferred.push_back({part.node, {&origins_[part.at], &origins_[part.at] + part.size}});
      } else if (part.size <= balance_.leaf_size) {
        make_leaf(part, allocator);
      } else if (const std::optional<Choice> choice = choose(part)) {
        divide(part, *choice, allocator);
      } else {
        make_heavy_leaf(part, allocator);
      }
    }
    return deferred;
  }

  void refit() const {
    for (size_t i = inner_.size(); i-- > 0;) storage_.refit(*inner_[i]);
  }

 private:
  static constexpr size_t kGap = 16;  // between parts: partition overwrites up to this many slots
  static constexpr size_t kWideRow = 48;  // bytes, which cost more to partition than one to gather
  static constexpr size_t kSamples = 16;  // as many as kth_of_16 ranks without a branch
  static constexpr size_t kAttempts = 4;  // by then an exact median would have been cheaper

  struct Part {
    Node* node;
    size_t at;
    size_t size;
  };
  struct Choice {
    size_t axis;
    double split;
    size_t left;
  };

  void reserve(size_t n) {
    Trace::note_points(n);
    // An odd multiple of 16, or a row's coordinates could all fall in the same few cache sets.
    stride_ = round_up(2 * n + kGap * (size_t(std::bit_width(n)) + 2), 16) | 16;
    origins_.ensure(stride_);
    marks_.ensure(n / 8 + 1);
    random_ = Random(n);
    size_ = n;
  }

  void transpose(Rows<T> rows) {
    ids_.ensure(rows.size);
    columns_.ensure(stride_ * rows.dims);
    with_dims(rows.dims,
              [rows, out = columns_.data(), ids = ids_.data(), stride = stride_](auto dims) {
                for (size_t i = 0; i < rows.size; ++i) {
                  for (size_t d = 0; d < dims; ++d) out[d * stride + i] = rows[i][d];
                  ids[i] = rows.id(i);
                }
              });
  }

  void keep_rows(Rows<T> rows, bool copy) {
    columns_.ensure(stride_);
    rows_ = rows;
    if (!copy) return;
    copied_rows_.ensure(rows.size * rows.stride);
    rows_.data = copied_rows_.data();
    std::copy_n(rows[0], rows.size * rows.stride, copied_rows_.data());
  }

  // Of a part's point, if the rows are wide.
  [[nodiscard]] const T* row(const Part& part, size_t i) const {
    return rows_.data + origins_[part.at + i] * rows_.stride;
  }

  // If the rows are wide, it lasts only until the next call.
  T* column(size_t axis, const Part& part) const {
    if (!wide_) return columns_.data() + axis * stride_ + part.at;
    T* const out = columns_.data();
    const T* const values = rows_.data + axis;
    const uint32_t* const origins = &origins_[part.at];
    const size_t n = part.size;
    const size_t stride = rows_.stride;
#pragma GCC unroll 4
    for (size_t i = 0; i < n; ++i) out[i] = values[origins[i] * stride];
    return out;
  }

  // Leaves the right side marked. Returns nothing if the points are all the same.
  std::optional<Choice> choose(const Part& part) {
    for (size_t attempt = 0; attempt < kAttempts && part.size > kSamples; ++attempt) {
      if (const std::optional<Choice> choice = try_samples(part)) return choice;
    }
    const BoxRef bounds = storage_.box(*part.node);
    for (size_t d = 0; d < storage_.dims(); ++d) {
      std::tie(bounds.lo[d], bounds.hi[d]) = extent(column(d, part), part.size);
    }
    const size_t axis = widest_axis(bounds, storage_.dims());
    if (bounds.lo[axis] == bounds.hi[axis]) return std::nullopt;
    const T* values = column(axis, part);
    values_.assign(values, values + part.size);
    const double split = median_cut(values_).split;
    return Choice{axis, split, count_left(part, axis, split)};
  }

  // The median of evenly spaced samples on their widest axis, if that is good enough.
  std::optional<Choice> try_samples(const Part& part) {
    const size_t n = part.size;
    const size_t phase = random_.below(n);
    size_t places[kSamples];  // from the start of an axis's values
    for (size_t i = 0; i < kSamples; ++i) {
      const size_t at = part.at + (i * n + phase) / kSamples;
      places[i] = wide_ ? origins_[at] * rows_.stride : at;
    }
    double samples[2][kSamples];
    size_t best = 0;  // the row of `samples` that holds the widest axis so far
    size_t axis = 0;
    double widest = 0;
    for (size_t d = 0; d < storage_.dims(); ++d) {
      double* mine = samples[1 - best];
      const T* values = wide_ ? rows_.data + d : columns_.data() + d * stride_;
      const auto [lo, hi] = gather_16([&](size_t i) { return values[places[i]]; }, mine);
      const bool wider = hi - lo > widest;
      axis = wider ? d : axis;
      best ^= wider;
      widest = simd::max(hi - lo, widest);
    }
    if (widest == 0) return std::nullopt;
    const double value = kth_of_16(samples[best], kSamples / 2 + 1);
    const size_t below = count_left(part, axis, value);
    if (balance_.accepts(below, n - below)) return Choice{axis, value, below};
    if (2 * below > n) return std::nullopt;
    const size_t up_to = count_left(part, axis, std::nextafter(value, kInfinity));
    const bool is_median = 2 * up_to >= n;
    if (!is_median && !balance_.accepts(up_to, n - up_to)) return std::nullopt;
    const Cut cut = cut_beside(value, below, up_to, n);
    return Choice{axis, cut.split, cut.left == up_to ? up_to : count_left(part, axis, cut.split)};
  }

  size_t count_left(const Part& part, size_t axis, double split) {
    return part.size - mark(column(axis, part), part.size, split, marks_.data());
  }

  void divide(const Part& part, Choice choice, Allocator& allocator) {
    const size_t n = part.size;
    require_progress(choice.left, n);
    Node& node = *part.node;
    storage_.make_inner(node, choice.axis, choice.split, allocator);
    node.rebuild_delay = balance_.rebuild_delay(choice.left, n - choice.left);
    inner_.push_back(&node);

    const bool left_moves = 2 * choice.left <= n;
    if (left_moves) invert_marks(marks_.data(), n);
    const size_t moved = left_moves ? choice.left : n - choice.left;
    const size_t end = n + kGap + moved;
    for (size_t d = 0; d < storage_.dims() && !wide_; ++d) {
      partition(column(d, part), n, marks_.data(), column(d, part) + end);
    }
    partition(&origins_[part.at], n, marks_.data(), &origins_[part.at] + end);
    waiting_.push_back({&storage_.nth(node.children, left_moves), part.at, n - moved});
    waiting_.push_back({&storage_.nth(node.children, !left_moves), part.at + n + kGap, moved});
  }

  void copy_ids(const Part& part, Id* ids) const {
    const uint32_t* origins = &origins_[part.at];
    const Id* all = ids_.data();
    for (size_t i = 0, n = part.size; i < n; ++i)
      ids[i] = wide_ ? rows_.id(origins[i]) : all[origins[i]];
  }

  // Four points at a time, so that each column is written in runs.
  void gather_leaf(const Part& part, Leaf leaf) const {
    constexpr size_t kAtOnce = 4;
    const size_t dims = storage_.dims();
    size_t i = 0;
    for (; i + kAtOnce <= part.size; i += kAtOnce) {
      const T* rows[kAtOnce];
      unrolled<kAtOnce>([&](auto j) PKD_LAMBDA { rows[j] = row(part, i + j); });
      for (size_t d = 0; d < dims; ++d)
        unrolled<kAtOnce>([&](auto j) PKD_LAMBDA { leaf.column<T>(d)[i + j] = rows[j][d]; });
    }
    for (; i < part.size; ++i) {
      for (size_t d = 0; d < dims; ++d) leaf.column<T>(d)[i] = row(part, i)[d];
    }
  }

  void make_leaf(const Part& part, Allocator& allocator) const {
    const Leaf leaf = storage_.make_leaf(*part.node, part.size, false, allocator);
    const BoxRef bounds = storage_.box(*part.node);
    if (wide_) gather_leaf(part, leaf);
    for (size_t d = 0; d < storage_.dims(); ++d) {
      const T* values = wide_ ? leaf.column<T>(d) : column(d, part);
      if (!wide_) std::copy_n(values, part.size, leaf.column<T>(d));
      std::tie(bounds.lo[d], bounds.hi[d]) = extent(values, part.size);
    }
    copy_ids(part, leaf.ids);
  }

  // choose() has set the box.
  void make_heavy_leaf(const Part& part, Allocator& allocator) const {
    Id* ids = storage_.make_leaf(*part.node, part.size, true, allocator).ids;
    copy_ids(part, ids);
    std::sort(ids, ids + part.size);
  }

  const Storage& storage_;
  Balance balance_;
  bool wide_;
  size_t size_ = 0;
  Random random_{0};
  size_t stride_ = 0;
  Buffer<T> columns_;
  Rows<T> rows_;  // if they are wide
  Buffer<T> copied_rows_;
  Buffer<Id> ids_;
  Buffer<uint32_t> origins_;  // each point's row: half the size of its id
  Buffer<uint8_t> marks_;
  std::vector<double> values_;
  std::vector<Part> waiting_;
  std::vector<Node*> inner_;
};

}  // namespace pkd
