#include "pim/rtree/rtree.hpp"

#include "rtree/packed.hpp"
#include "rtree/sort_tile_recursive.hpp"

namespace pkd::pim {
namespace {

constexpr size_t kWorkingWords = (64 << 10) / 8;  // the WRAM of an UPMEM module
constexpr size_t kBatch = 10'000;                 // queries in one broadcast, as in the paper
constexpr size_t kLeafCapacity = 32;

// The key of a module's one record, which is a slice or a subtree.
// A slice: the number of its first leaf, then each leaf's box, size, and boxes with their ids.
// A subtree: its box, the number of its first leaf, and its packed nodes.
constexpr Word kPart = 1;

void keep_part(Module& module) {
  module.work += module.broadcast.left();
  if (!module.inbox.done()) module.write(kPart, module.inbox.get_all(module.inbox.left()));
}

Box get_box(Reader& reader, size_t dims) {
  const double* corners = reader.get_all<double>(2 * dims).data();
  return {corners, corners + dims};
}

void put_box(Message& message, Box box, size_t dims) {
  message.put_all(box.lo, dims);
  message.put_all(box.hi, dims);
}

// Reads a broadcast batch, and replies (query, count, ids) for each query that finds something.
template <class Find>
void answer_batch(Module& module, const Find& find) {
  const size_t dims = module.broadcast.get();
  const bool report = module.broadcast.get();
  std::vector<Id> found;
  for (size_t query = 0; !module.broadcast.done(); ++query) {
    module.allow_interrupt();
    found.clear();
    const Box box = get_box(module.broadcast, dims);
    find(box, found);
    if (found.empty() || is_inverted(box, dims)) continue;
    module.reply.put(query | found.size() << 16);
    if (report) module.reply.put_all(found.data(), found.size());
  }
}

void search_slice(Module& module) {
  Reader slice = module.store.find(kPart);
  if (slice.done()) return;
  const size_t dims = Reader(module.broadcast).get();
  const size_t first_leaf = slice.get();
  std::vector<Reader> leaves;
  while (!slice.done()) {
    leaves.push_back(slice);
    get_box(slice, dims);
    slice.get_all(slice.get() * (2 * dims + 1));
  }
  // The paper tests at most four level-1 boxes; these are exactly the ones above this slice.
  struct Parent {
    Box box;
    std::span<const Reader> leaves;
  };
  std::vector<Parent> parents;
  Reader headers = module.common;
  get_box(headers, dims);
  for (size_t begin = 0; begin < leaves.size(); ++module.work) {
    const Box box = get_box(headers, dims);
    const size_t after = headers.get();
    if (after <= first_leaf) continue;
    const size_t end = std::min(after - first_leaf, leaves.size());
    parents.push_back({box, std::span(leaves).subspan(begin, end - begin)});
    begin = end;
  }
  answer_batch(module, [&](Box query, std::vector<Id>& found) {
    module.work += parents.size();
    for (const Parent& parent : parents) {
      if (!overlaps(query, parent.box, dims)) continue;
      module.work += parent.leaves.size();
      for (Reader leaf : parent.leaves) {
        if (!overlaps(query, get_box(leaf, dims), dims)) continue;
        for (size_t left = leaf.get(); left > 0; --left, ++module.work) {
          const bool meets = overlaps(query, get_box(leaf, dims), dims);
          if (const Id id = leaf.get<Id>(); meets) found.push_back(id);
        }
      }
    }
  });
}

void search_subtree(Module& module) {
  Reader record = module.store.find(kPart);
  if (record.done()) return;
  const size_t dims = Reader(module.broadcast).get();
  const Box bounds = get_box(record, dims);
  const size_t first_leaf = record.get();
  const PackedView tree{record.get_all<double>(0).data(), dims, first_leaf};
  std::vector<size_t> queue;
  answer_batch(module, [&](Box query, std::vector<Id>& found) {
    ++module.work;
    if (!overlaps(query, bounds, dims)) return;
    tree.search(query, queue, [&](size_t leaf, uint64_t mask) {
      for_each_bit(mask, [&](size_t i) { found.push_back(tree.entry(leaf, i)); });
    });
    for (const size_t node : queue) module.work += tree.entries(node);
  });
}

// The box around others.
class Bounds {
 public:
  explicit Bounds(size_t dims) : dims_(dims), corners_(2 * dims) { box().clear(dims); }
  BoxRef box() { return {corners_.data(), &corners_[dims_]}; }
  void add(Box other) { box().enclose(box(), other, dims_); }

 private:
  size_t dims_;
  std::vector<double> corners_;
};

// Tiling ranks the centres along each axis, so it is charged a radix sort of their ranks for each.
void charge_tiling(const Memory& memory, size_t boxes, size_t dims) {
  memory.add_cpu_work(dims * radix_sort_steps(boxes, size_t(std::bit_width(boxes))));
}

// The headers are the root's box, then each level-1 node's box and the number of its last leaf,
// plus one.
void load_broadcast(Memory& memory, Boxes boxes, std::span<const Id> ids, Rows<double> centers) {
  const size_t modules = memory.modules();
  const size_t dims = boxes.dims;
  // The fan-out is the least that keeps the headers in half the working memory, which leaves the
  // rest for queries; more level-1 nodes than modules would filter no better.
  const size_t most_parents = std::clamp<size_t>(kWorkingWords / 2 / (2 * dims + 1), 1, modules);
  const size_t capacity = std::min(kLeafCapacity, ceil_div(ids.size(), modules));
  const size_t leaves = ceil_div(ids.size(), capacity);
  const size_t fanout = ceil_div(leaves, most_parents);
  const Buffer<size_t> order = str_order(centers, capacity, 1);
  const Buffer<double> leaf_centers = tile_centers(centers, order.span(), capacity, 1);
  const Buffer<size_t> leaf_order = str_order({leaf_centers.data(), leaves, dims}, fanout, 1);
  charge_tiling(memory, ids.size(), dims);
  charge_tiling(memory, leaves, dims);

  Bounds root(dims);
  Message headers;
  Mail slices(modules);
  for (size_t parent = 0, placed = 0, module = 0; placed < leaves; ++parent) {
    Bounds above(dims);
    for (const size_t leaf : tile(leaf_order, parent, fanout)) {
      while (share_begin(leaves, modules, module + 1) <= placed) ++module;
      Message& slice = slices[module];
      if (slice.empty()) slice.put(placed);
      Bounds bounds(dims);
      for (const size_t i : tile(order, leaf, capacity)) bounds.add(boxes[size_t(ids[i])]);
      put_box(slice, bounds.box(), dims);
      slice.put(tile(order, leaf, capacity).size());
      for (const size_t i : tile(order, leaf, capacity)) {
        put_box(slice, boxes[size_t(ids[i])], dims);
        slice.put(ids[i]);
      }
      above.add(bounds.box());
      ++placed;
    }
    put_box(headers, above.box(), dims);
    headers.put(placed);
    root.add(above.box());
  }
  headers.insert(headers.begin(), reinterpret_cast<const Word*>(root.box().lo),
                 reinterpret_cast<const Word*>(root.box().lo) + 2 * dims);
  if (headers.size() > kWorkingWords)
    throw ModuleOverflow(0, "working memory", headers.size(), kWorkingWords);
  memory.load(keep_part, slices, std::move(headers));
}

void load_subtrees(Memory& memory, Boxes boxes, std::span<const Id> ids, Rows<double> centers) {
  const size_t capacity = ceil_div(ids.size(), memory.modules());
  Mail subtrees = memory.mail();
  const Buffer<size_t> order = str_order(centers, capacity, 1);
  charge_tiling(memory, ids.size(), boxes.dims);
  for (size_t module = 0; module * capacity < ids.size(); ++module) {
    std::vector<Id> mine;
    Bounds bounds(boxes.dims);
    for (const size_t i : tile(order, module, capacity))
      bounds.add(boxes[size_t(mine.emplace_back(ids[i]))]);
    const Packed packed(boxes, mine, 1);
    charge_tiling(memory, mine.size(), boxes.dims);
    Message& record = subtrees[module];
    put_box(record, bounds.box(), boxes.dims);
    record.put(packed.first_leaf);
    record.put_all(packed.words.data(), packed.words.size());
  }
  memory.load(keep_part, subtrees, {});
}

}  // namespace

RTree::RTree(std::shared_ptr<Machine> machine, Boxes boxes, bool allow_empty, Workers workers)
    : memory_(std::move(machine)), dims_(boxes.dims), size_(boxes.size) {
  memory_.workers = workers;
  const Phase phase = memory_.phase("construction");
  const Buffer<Id> ids = checked_ids(boxes, allow_empty);
  if (ids.size() == 0) return;
  const Buffer<double> centers = centers_of(boxes, ids.span(), 1);
  memory_.add_cpu_work(ids.size());  // to pack them
  (memory_.config().subtree ? load_subtrees : load_broadcast)(memory_, boxes, ids.span(),
                                                              {centers.data(), ids.size(), dims_});
}

void RTree::search(Boxes queries, bool report, FunctionRef<void(size_t, size_t, Reader&)> hear) {
  for (size_t begin = 0; begin < queries.size; begin += kBatch) {
    Message batch;
    batch.put(dims_, Word{report});
    for (size_t row = begin; row < std::min(begin + kBatch, queries.size); ++row)
      put_box(batch, queries[row], dims_);
    for (const Message& message : memory_.round(
             memory_.config().subtree ? search_subtree : search_slice, memory_.mail(), batch)) {
      memory_.add_cpu_work(message.size());
      for (Reader reply(message); !reply.done();) {
        const Word head = reply.get();
        hear(begin + (head & 0xffff), head >> 16, reply);
      }
    }
  }
}

Hits RTree::query_box(Boxes queries) {
  const Phase phase = memory_.phase("range search");
  FoundHits hits;
  search(queries, true, [&](size_t query, size_t count, Reader& reply) {
    for (const Id id : reply.get_all<Id>(count)) hits.push_back({query, id});
  });
  return group_and_charge(hits, queries.size, {}, 0, memory_.cpu_work());
}

Buffer<int64_t> RTree::count_box(Boxes queries) {
  const Phase phase = memory_.phase("range search");
  Buffer<int64_t> counts(queries.size);
  std::ranges::fill(counts, 0);
  search(queries, false,
         [&](size_t query, size_t count, Reader& /*reply*/) { counts[query] += int64_t(count); });
  return counts;
}

}  // namespace pkd::pim
