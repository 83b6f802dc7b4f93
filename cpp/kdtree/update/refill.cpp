#include "kdtree/update/refill.hpp"

#include "kdtree/update/undo_journal.hpp"

namespace pkd {
namespace refilling {

// A subtree's nodes in preorder, each with its cell: lo <= x < hi. A node's left child follows it.
class Cells {
 public:
  struct Entry {
    const Node* node;
    size_t right;  // its right child; 0 if its children are not listed
    size_t end;    // the entry after its subtree
  };

  // Nodes of at most `grain` points are not opened.
  void list(const Storage& storage, const Node& top, Box outer, size_t grain) {
    dims_ = storage.dims();
    entries_.clear();
    storage.walk(
        top,
        [&](const Node& node) {
          const bool opened = !node.is_leaf() && node.size > grain;
          if (opened) Storage::prefetch_children(node);
          entries_.push_back({&node, opened, entries_.size() + 1});
          return opened;
        },
        stack_);
    for (size_t i = size(); i-- > 0;) {
      if (!entries_[i].right) continue;
      entries_[i].right = entries_[i + 1].end;
      entries_[i].end = entries_[entries_[i].right].end;
    }
    corners_.ensure(2 * dims_ * size());
    cell(0).enclose(outer, outer, dims_);
    for (size_t i = 0; i < size(); ++i) {
      const auto [node, right, end] = entries_[i];
      if (node->is_heavy()) cell(i).clear(dims_);  // its points all come in anew
      if (!right) continue;
      const double* mine = cell(i).lo;
      for (size_t d = 0; d < 2 * dims_; ++d) cell(i + 1).lo[d] = cell(right).lo[d] = mine[d];
      cell(i + 1).hi[node->axis] = cell(right).lo[node->axis] = node->split;
    }
  }

  [[nodiscard]] size_t size() const { return entries_.size(); }
  const Entry& operator[](size_t i) const { return entries_[i]; }
  [[nodiscard]] BoxRef cell(size_t i) const {
    return {&corners_[2 * dims_ * i], &corners_[2 * dims_ * i + dims_]};
  }

  // Takes each row from its entry down to the lowest whose cell holds it; one at size() stays.
  // They go a level at a time, without branches, so that their loads overlap.
  template <class T>
  void descend(Rows<T> rows, size_t* places) {
    forks_.ensure(size() + 1);
    for (size_t i = 0; i < size(); ++i) {
      const auto [node, right, end] = entries_[i];
      forks_[i] =
          right ? Fork{node->split, size_t(node->axis), {i + 1, right}} : Fork{0, 0, {i, i}};
    }
    forks_[size()] = {0, 0, {size(), size()}};
    const Fork* const forks = forks_.data();
    for (size_t moving = 1; moving;) {
      moving = 0;
      for (size_t i = 0; i < rows.size; ++i) {
        const Fork& fork = forks[places[i]];
        const size_t next = fork.next[rows[i][fork.axis] >= fork.split];
        moving |= next ^ std::exchange(places[i], next);
      }
    }
  }

 private:
  struct Fork {
    double split;
    size_t axis;
    size_t next[2];
  };

  size_t dims_ = 0;
  std::vector<Entry> entries_;
  Buffer<double> corners_;
  Buffer<Fork> forks_;
  std::vector<const Node*> stack_;
};

template <class T, class Dims>
PKD_INLINE bool in_cell(Box cell, const T* point, Dims dims) {
  bool inside = true;
  for (size_t d = 0; d < dims; ++d) inside &= (cell.lo[d] <= point[d]) & (point[d] < cell.hi[d]);
  return inside;
}

struct Outcome {
  std::vector<double> leavers;
  size_t found = 0;
  size_t points_rebuilt = 0;
};

// One thread's work on one subtree after another.
template <class T>
class Subtree {
 public:
  Subtree(const Storage& old, const Storage& fresh, Balance balance, size_t thread)
      : old_(old),
        fresh_(fresh),
        balance_(balance),
        thread_(thread),
        stride_(Rows<T>::tagged_stride(old.dims())),
        base_case_(fresh, balance, thread) {}

  Outcome refill(const Node& from, Box cell, Node& to, const Destinations& destinations,
                 const IdFilter& moved) {
    Outcome outcome;
    cells_.list(old_, from, cell, 0);
    outcome.found = look_up(destinations, moved);
    with_dims(old_.dims(), [&](auto dims) {
      gather(dims);
      route(dims, outcome.leavers);
      outcome.points_rebuilt = emit(dims, to);
    });
    return outcome;
  }

 private:
  // Up to 64 points of a leaf.
  struct Run {
    size_t entry;
    size_t base;
    size_t moved;      // how many
    uint64_t unmoved;  // which
  };
  struct Source {
    const double* point;
    Id id;
  };

  // Lists the runs, and where the moved points' new coordinates lie. Returns how many they are.
  size_t look_up(const Destinations& destinations, const IdFilter& moved) {
    runs_.clear();
    for (size_t i = 0; i < cells_.size(); ++i) {
      for (size_t base = 0; !cells_[i].right && base < cells_[i].node->size; base += 64)
        runs_.push_back({i, base, 0, 0});
    }
    sources_.ensure(cells_[0].node->size + kAhead);
    Source* source = sources_.data();
    const Destinations::View destination = destinations.view();
    for (size_t at = 0; at < runs_.size(); ++at) {
      if (at + kLookAhead < runs_.size())
        old_.prefetch_ids(*cells_[runs_[at + kLookAhead].entry].node);
      Run& run = runs_[at];
      const Node& node = *cells_[run.entry].node;
      const Id* ids = old_.leaf(node).ids + run.base;
      const size_t count = std::min<size_t>(64, node.size - run.base);
      const uint64_t members = moved.members(ids, count);
      run.moved = size_t(std::popcount(members));
      run.unmoved = ~members & simd::low_bits(count);
      for_each_bit(members,
                   [&](size_t i) PKD_LAMBDA { *source++ = {destination(ids[i]), ids[i]}; });
    }
    std::fill_n(source, kAhead, Source{cells_.cell(0).lo, 0});
    return size_t(source - sources_.data());
  }

  // Writes tagged rows: from the front those that stay in their leaves, and the rest from the back.
  template <class Dims>
  void gather(Dims dims) {
    const size_t stride = Rows<T>::tagged_stride(dims);
    rows_.ensure(cells_[0].node->size * stride);
    stayed_.assign(cells_.size() + 1, 0);
    T* front = rows_.data();
    T* back = front + cells_[0].node->size * stride;
    const Source* source = sources_.data();
    for (size_t at = 0; at < runs_.size(); ++at) {
      if (at + 2 < runs_.size() && runs_[at + 2].unmoved)
        old_.prefetch_leaf(*cells_[runs_[at + 2].entry].node);
      const Run run = runs_[at];
      const Box cell = cells_.cell(run.entry);
      const T* const first = front;
      if (run.unmoved)
        front = old_.copy_chosen(*cells_[run.entry].node, run.base, run.unmoved, front);
      for (const Source* const end = source + run.moved; source < end; ++source) {
        simd::prefetch(source[kAhead].point);
        simd::prefetch(source[kAhead].point + dims - 1);
        const auto [point, id] = *source;
        const size_t step = stride * in_cell(cell, point, dims);
        back -= stride - step;
        T* const row = step ? front : back;
        front += step;
        for (size_t d = 0; d < dims; ++d) row[d] = T(point[d]);
        simd::store(row + dims, id);
      }
      stayed_[run.entry] += size_t(front - first) / stride;
    }
    std::exclusive_scan(stayed_.begin(), stayed_.end(), stayed_.begin(), size_t{0});
  }

  // Sorts the rows that left their leaves by the leaves that they come to.
  template <class Dims>
  void route(Dims dims, std::vector<double>& leavers) {
    const Rows<T> gone = Rows<T>::tagged(rows_.data(), cells_[0].node->size, dims)
                             .slice(stayed_.back(), cells_[0].node->size);
    const size_t outside = cells_.size();
    targets_.ensure(gone.size);
    arrived_.assign(outside + 1, 0);
    for (size_t i = 0; i < gone.size; ++i)
      targets_[i] = outside * !in_cell(cells_.cell(0), gone[i], dims);
    cells_.descend(gone, targets_.data());
    for (size_t i = 0; i < gone.size; ++i) ++arrived_[targets_[i]];
    leavers.resize(arrived_[outside] * (dims + 1));
    std::inclusive_scan(arrived_.begin(), arrived_.end(), arrived_.begin());
    arrivals_.ensure(gone.size);
    for (size_t i = gone.size; i-- > 0;) arrivals_[--arrived_[targets_[i]]] = gone[i];
    double* out = leavers.data();
    for (size_t i = arrived_[outside]; i < gone.size; ++i, out += dims + 1) {
      for (size_t d = 0; d < dims; ++d) out[d] = arrivals_[i][d];
      simd::store(out + dims, simd::load_as<Id>(arrivals_[i] + dims));
    }
  }

  [[nodiscard]] size_t stayed(size_t i) const { return stayed_[cells_[i].end] - stayed_[i]; }
  [[nodiscard]] size_t arrived(size_t i) const { return arrived_[cells_[i].end] - arrived_[i]; }
  [[nodiscard]] size_t size(size_t i) const { return stayed(i) + arrived(i); }

  // Calls f(place, row) for each point below an entry.
  template <class F>
  PKD_INLINE void for_each_row(size_t i, const F& f) const {
    const size_t count = stayed(i);
    const size_t stride = stride_;
    const T* row = rows_.data() + stayed_[i] * stride;
    for (size_t place = 0; place < count; ++place) f(place, row + place * stride);
    const std::span<const T* const> others(arrivals_.data() + arrived_[i], arrived(i));
    for (size_t j = 0; j < others.size(); ++j) f(count + j, others[j]);
  }

  // Makes the new nodes. Returns how many points it had to rebuild.
  template <class Dims>
  size_t emit(Dims dims, Node& root) {
    size_t rebuilt = 0;
    nodes_.assign(cells_.size(), nullptr);
    nodes_[0] = &root;
    for (size_t i = 0; i < cells_.size();) {
      const auto [from, right, end] = cells_[i];
      Node& node = *nodes_[i];
      const size_t changed = from->size - stayed(i) + arrived(i);
      if (right && !balance_.needs_rebuild(size(i + 1), size(right), from->grace, changed)) {
        fresh_.make_inner(node, size_t(from->axis), from->split, thread_);
        node.grace = from->grace - uint32_t(std::min<size_t>(from->grace, changed));
        nodes_[++i] = &Storage::left(node);
        nodes_[right] = &fresh_.right(node);
        continue;
      }
      if (size(i) <= balance_.leaf_size) {
        fill_leaf(dims, i, node);
      } else if (from->is_heavy() && arrived(i) == 0) {
        Id* ids = fresh_.make_leaf(node, size(i), true, thread_).ids;
        for_each_row(i, [&](size_t at, const T* row) { ids[at] = simd::load_as<Id>(row + dims); });
        fresh_.box(node).enclose(old_.box(*from), old_.box(*from), dims);
      } else {
        spare_.ensure(size(i) * stride_);
        for_each_row(i, [&](size_t at, const T* row) {
          std::memcpy(&spare_[at * stride_], row, Rows<T>::tagged_stride(dims) * sizeof(T));
        });
        base_case_.build(Rows<T>::tagged(spare_.data(), size(i), dims), node);
        rebuilt += size(i);
      }
      i = end;
    }
    for (size_t i = cells_.size(); i-- > 0;) {
      if (nodes_[i] && !nodes_[i]->is_leaf()) fresh_.refit(*nodes_[i]);
    }
    return rebuilt;
  }

  template <class Dims>
  void fill_leaf(Dims dims, size_t i, Node& node) const {
    const Leaf leaf = fresh_.make_leaf(node, size(i), false, thread_);
    // Blocks are carved one after another, from pages that have left the cache since their
    // clearing.
    constexpr size_t kBytesAhead = 2048;
    simd::prefetch(leaf.block + kBytesAhead, std::min(kBytesAhead, fresh_.block_bytes(node)));
    for_each_row(i, [leaf, dims](size_t slot, const T* row) PKD_LAMBDA {
      for (size_t d = 0; d < dims; ++d) leaf.column<T>(d)[slot] = row[d];
      leaf.ids[slot] = simd::load_as<Id>(row + dims);
    });
    fresh_.refit_leaf(node);
  }

  // So little is done for each point that the usual distance would not cover a miss.
  static constexpr size_t kAhead = 2 * kGatherAhead;

  const Storage& old_;
  const Storage& fresh_;
  Balance balance_;
  size_t thread_;
  size_t stride_;
  BaseCase<T> base_case_;
  Cells cells_;
  std::vector<Run> runs_;
  Buffer<Source> sources_;
  Buffer<T> rows_;
  Buffer<T> spare_;
  Buffer<size_t> targets_;
  Buffer<const T*> arrivals_;
  std::vector<size_t> stayed_;   // for each entry, the rows before its first
  std::vector<size_t> arrived_;  // likewise, in `arrivals_`
  std::vector<Node*> nodes_;
};

}  // namespace refilling

size_t refill_grain(size_t dims) {
  constexpr size_t kInCache = 256 << 10;  // bytes of rows
  constexpr size_t kLeast = 1024;
  return std::clamp(kInCache / (8 * (dims + 1)), kLeast, kSweepGrain);
}

Refilled refill(const Storage& old, bool single, Balance balance, const Destinations& destinations,
                Workers workers) {
  using namespace refilling;
  const size_t dims = old.dims();
  Refilled result{Storage(dims, single), {}};
  const Storage& fresh = result.storage;
  const size_t threads = workers.threads(old.size(), refill_grain(dims) / 2);
  fresh.prepare(threads, old.size());

  const std::vector<double> lowest(dims, -kInfinity);
  const std::vector<double> highest(dims, kInfinity);
  Cells top;
  top.list(old, old.root(), {lowest.data(), highest.data()}, refill_grain(dims));
  Trail trail(top.size(), {&fresh.root(), Visit::kNoParent});
  std::vector<size_t> tasks;
  for (size_t i = 0; i < top.size(); ++i) {
    const auto [from, right, end] = top[i];
    if (!right) {
      tasks.push_back(i);
      continue;
    }
    Node& node = *trail[i].node;
    fresh.make_inner(node, size_t(from->axis), from->split, 0);
    node.grace = from->grace;
    trail[i + 1] = {&Storage::left(node), i};
    trail[right] = {&fresh.right(node), i};
  }

  const IdFilter moved(destinations.ids());
  std::vector<Outcome> outcomes(tasks.size());
  fresh.with_precision([&]<class T>(T) {
    PerThread<Subtree<T>> subtrees(threads);
    parallel_for(tasks.size(), threads, [&](size_t task, size_t thread) {
      const size_t i = tasks[task];
      outcomes[task] = subtrees.get(thread, old, fresh, balance, thread)
                           .refill(*top[i].node, top.cell(i), *trail[i].node, destinations, moved);
    });
  });

  size_t words = 0;
  for (const Outcome& outcome : outcomes) words += outcome.leavers.size();
  result.leavers = Buffer<double>(words);
  double* out = result.leavers.data();
  for (size_t task = 0; task < tasks.size(); ++task) {
    const Outcome& outcome = outcomes[task];
    out = std::ranges::copy(outcome.leavers, out).out;
    result.found += outcome.found;
    result.points_rebuilt += outcome.points_rebuilt;
    // A subtree has spent its own grace, so its leavers count only above it.
    Visit& visit = trail[tasks[task]];
    visit.touched = true;
    if (tasks.size() > 1) trail[visit.parent].changed += outcome.leavers.size() / (dims + 1);
  }
  Journal journal(fresh, balance, 0);
  journal.refit_and_mark(trail);
  journal.rebuild(trail, nullptr, threads);
  journal.commit(threads);
  result.points_rebuilt += journal.points_rebuilt();
  return result;
}

}  // namespace pkd
