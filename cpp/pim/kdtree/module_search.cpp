#include "pim/kdtree/module_search.hpp"

namespace pkd::pim {
namespace {

class Explorer {
 public:
  explicit Explorer(Module& module)
      : module_(module),
        shape_(Shape::of(module.store)),
        dims_(shape_.dims),
        search_(*reinterpret_cast<const Search*>(module.inbox.get_all(sizeof(Search) / 8).data())),
        metric_(metric_of(shape_, search_.p, search_.rescales)) {}

  void answer_task() {
    Reader& inbox = module_.inbox;
    const Word first = inbox.get();
    const Handle node = first_ = first & kHandleBits;
    const Handle from = first & kClimb && !is_leaf(node) ? inbox.get() : kNoNode;
    query_.lo = inbox.get_all<double>(dims_).data();
    query_.hi = search_.kind == Search::kBox ? inbox.get_all<double>(dims_).data() : query_.lo;
    bound_ = search_.kind == Search::kBox ? 0 : inbox.get<double>();
    ceiling_ = shape_.prioritized ? inbox.get<Id>() : INT64_MAX;
    count_ = 0;
    hits_.clear();
    sorted_ = 0;
    next_.clear();
    next_count_ = 0;

    if (first & kClimb) {
      climb(node, from);
    } else {
      descend(node);
    }
    while (!waiting_.empty()) {
      const auto [distance, handle] = waiting_.back();
      waiting_.pop_back();
      if (distance > bound_) continue;
      // With no bound yet, going on would list the whole cache: the host picks what is nearest.
      if (search_.kind == Search::kNearest && bound_ == kLargest) {
        refer(handle, distance);
      } else {
        descend(handle, distance);
      }
    }
    reply();
  }

 private:
  struct Waiting {
    double distance;
    Handle handle;
  };

  [[nodiscard]] WrappedBox query_box() const { return {query_.lo, query_.hi}; }

  // Uses the bottom-up cache, and then Group 0.
  void climb(Handle node, Handle from) {
    if (is_leaf(node)) {
      const WordSpan record = module_.store.find(node);
      scan(node, record);
      from = std::exchange(node, LeafRecord::in(record).parent);
    }
    for (WordSpan record; node != kNoNode && (record = module_.store.find(node)).data();
         ++module_.work) {
      const Inner& inner = Inner::in(record);
      const size_t other = inner.link(shape_, 0).node == from;
      consider(node, inner, other);
      from = std::exchange(node, holds_ball(inner) ? kNoNode : inner.parent);
    }
    std::ranges::reverse(waiting_);
    if (node == kNoNode) return;
    next_.put(node | kClimb, from);
    ++next_count_;
  }

  // Then no point outside the node can be within the bound.
  [[nodiscard]] bool holds_ball(const Inner& inner) const {
    constexpr double kBelowRounding = 1 - 1e-9;
    const Box left = inner.link(shape_, 0).box(dims_);
    const Box right = inner.link(shape_, 1).box(dims_);
    double gap = shape_.periodic ? 0 : kInfinity;
    for (size_t d = 0; d < dims_; ++d) {
      gap = std::min({gap, query_.lo[d] - std::min(left.lo[d], right.lo[d]),
                      std::max(left.hi[d], right.hi[d]) - query_.lo[d]});
    }
    return gap > 0 && metric_.reduce(gap * kBelowRounding) > bound_;
  }

  // A heavy leaf is listed only by a task that names it. The host then sees how many want it.
  [[nodiscard]] bool is_long_list(Handle leaf, WordSpan record) const {
    return leaf != first_ && search_.k == 0 && search_.output != Search::kCount &&
           LeafRecord::in(record).size > shape_.leaf_size;
  }

  // Uses the top-down cache.
  void descend(Handle handle, double distance = 0) {
    for (;; ++module_.work) {
      const WordSpan record = module_.store.find(handle);
      if (!record.data()) return refer(handle, distance);
      if (is_leaf(handle))
        return is_long_list(handle, record) ? refer(handle, distance) : scan(handle, record);
      const size_t before = waiting_.size();
      consider(handle, Inner::in(record), 0);
      consider(handle, Inner::in(record), 1);
      if (waiting_.size() == before) return;
      if (waiting_.size() == before + 2 && waiting_[before].distance < waiting_.back().distance) {
        std::swap(waiting_[before], waiting_.back());
      }
      distance = waiting_.back().distance;
      handle = waiting_.back().handle;
      waiting_.pop_back();
    }
  }

  void consider(Handle handle, const Inner& inner, size_t side) {
    const Link& link = inner.link(shape_, side);
    const Box box = link.box(dims_);
    if (box.lo[0] > box.hi[0] || (shape_.prioritized && link.least(dims_) >= ceiling_)) return;
    const bool by_box = search_.kind == Search::kBox;
    if (by_box && !overlaps(query_box(), box, dims_)) return;
    const double distance =
        by_box ? 0 : simd::min(min_distance(metric_, query_.lo, box) * search_.slack, kLargest);
    if (distance > bound_) return;
    if (search_.output != Search::kCount ||
        !(by_box ? contains(query_box(), box, dims_)
                 : max_distance(metric_, query_, box) <= bound_)) {
      waiting_.push_back({distance, link.node});
    } else if (search_.exact_counts) {
      count_ += link.count;
    } else {
      next_.put(handle | kTally | (side ? kRight : 0));
      ++next_count_;
    }
  }

  void refer(Handle handle, double distance) {
    next_.put(reported(module_.store, shape_, handle));
    if (search_.kind == Search::kNearest) next_.put(distance);
    ++next_count_;
  }

  void scan(Handle handle, WordSpan record) {
    const LeafRecord& leaf = LeafRecord::in(record);
    const std::span<const Id> ids = leaf.ids(dims_);
    const bool nearest = search_.kind == Search::kNearest;
    const bool listing = search_.output != Search::kCount;
    const size_t end =
        leaf.heavy && search_.k ? std::min<size_t>(search_.k, ids.size()) : ids.size();
    if (listing && record.size() < leaf.words(dims_, end)) {
      next_.put(handle | kWhole);
      ++next_count_;
      return;
    }
    for (size_t i = 0; i < end; ++i) {
      ++module_.work;
      const double* point = leaf.point(i, dims_);
      const double found = search_.kind != Search::kBox ? distance(metric_, point, query_.lo)
                           : contains(query_box(), {point, point}, dims_) ? 0
                                                                          : kInfinity;
      if (found > bound_ || (listing && ids[i] >= ceiling_)) {
        if (leaf.heavy) break;
      } else if (listing) {
        const auto id = Id(std::rotl(Word(ids[i]), shape_.prioritized ? 32 : 0));
        hits_.push_back({nearest ? metric_.root(found) : 0, id, found});
      } else if (leaf.heavy) {
        count_ += end;
        break;
      } else {
        ++count_;
      }
    }
    // Sorting a long list after every leaf would take quadratic time, so it waits until it doubles.
    constexpr size_t kShortList = 64;
    if (nearest && (sorted_ <= kShortList || hits_.size() >= 2 * sorted_)) keep_nearest();
  }

  void keep_nearest() {
    sort_and_charge(hits_, module_.work);
    sorted_ = std::min<size_t>(hits_.size(), search_.k);
    if (hits_.size() < search_.k) return;
    hits_.resize(search_.k);
    bound_ = simd::min(metric_.tied(hits_.back().reduced), bound_);
  }

  void reply() {
    Message& out = module_.reply;
    if (search_.kind == Search::kNearest && hits_.size() > sorted_) keep_nearest();
    out.put(next_count_ | (count_ + hits_.size()) << 24);
    out.put_all(next_.data(), next_.size());
    for (const Neighbor& hit : hits_) {
      out.put(hit.id);
      if (search_.output == Search::kDistances) out.put(hit.reduced);
    }
  }

  Module& module_;
  const Shape& shape_;
  size_t dims_;
  Search search_;
  Minkowski metric_;
  Handle first_ = kNoNode;  // the task's node
  Box query_{};
  double bound_ = 0;
  Id ceiling_ = 0;
  size_t count_ = 0;
  std::vector<Waiting> waiting_;
  CheckedVector<Neighbor> hits_;
  size_t sorted_ = 0;  // how many of the hits are in order
  Message next_;
  size_t next_count_ = 0;
};

}  // namespace

void search_module(Module& module) {
  if (!PushPull::serve_pulls(module)) return;
  for (Explorer explorer(module); !module.inbox.done();) {
    module.allow_interrupt();
    explorer.answer_task();
  }
}

}  // namespace pkd::pim
