#include "pim/kdtree/construct.hpp"

#include <unordered_map>

#include "base/radix_sort.hpp"
#include "base/random.hpp"
#include "kdtree/build.hpp"
#include "kdtree/skeleton.hpp"
#include "pim/kdtree/sketch.hpp"

namespace pkd::pim {
namespace {

// On_Chip_Build: a Pkd-tree in the module's own memory, sent back in preorder.
void build_on_module(Module& module) {
  const Shape& shape = Shape::of(module.store);
  std::vector<double> point(shape.dims);
  while (!module.inbox.done()) {
    const Rows<double> rows = tagged_rows(module.inbox.get_all(module.inbox.get()), shape.dims);
    const Storage storage(shape.dims, false);
    storage.prepare(1, rows.size);
    Builder<double>(storage, shape.balance()).build(rows, storage.root(), 1);
    storage.walk(storage.root(), [&](const Node& node) {
      module.work += node.size;  // each level moves each of its points once
      module.reply.put(int64_t{node.axis});
      if (!node.is_leaf()) {
        module.reply.put(node.split);
        return true;
      }
      module.reply.put(node.size);
      module.reply.put_all(storage.leaf(node).ids, node.size);
      for (size_t i = 0; i < node.measured_size(); ++i) {
        storage.copy_point(node, i, point.data());
        module.reply.put_all(point.data(), shape.dims);
      }
      return false;
    });
  }
}

Message new_inner(const Shape& shape, Handle parent, size_t axis, double split, uint16_t group) {
  Message record;
  record.resize(Inner::words(shape));
  *reinterpret_cast<Inner*>(record.data()) = {parent, split, uint32_t(axis), group, 0, 0};
  return record;
}

// Fills in the link to a new inner node, once the node's own two are complete.
void summarize_inner(const Shape& shape, Handle handle, Inner& node, Link& link) {
  const size_t dims = shape.dims;
  const Link& left = node.link(shape, 0);
  const Link& right = node.link(shape, 1);
  link.node = handle;
  link.count = node.count(shape);
  link.box(dims).enclose(left.box(dims), right.box(dims), dims);
  if (shape.prioritized) link.set_least(dims, std::min(left.least(dims), right.least(dims)));
  node.rebuild_delay = shape.balance().rebuild_delay(left.count, right.count);
}

// No sketch can divide copies of one point, so they would all crowd one builder. For a point with
// more than `most` copies, the host makes the heavy leaf itself and leaves stand-ins in the bucket.
void extract_heavy_leaves(Memory& memory, const Shape& shape, Anchor& anchor, Replicas& replicas,
                          Message& bucket, size_t builder, size_t most) {
  const size_t dims = shape.dims;
  const auto hash = [dims](const double* point) {
    Word sum = 0;
    // Both zeros are the same coordinate.
    for (size_t d = 0; d < dims; ++d)
      sum = mix(sum + (point[d] == 0 ? 0 : std::bit_cast<Word>(point[d])));
    return size_t(sum);
  };
  const auto equal = [dims](const double* a, const double* b) {
    return std::equal(a, a + dims, b);
  };
  const Rows<double> rows = tagged_rows(bucket, dims);
  std::unordered_map<const double*, std::vector<Id>, decltype(hash), decltype(equal)> copies(
      0, hash, equal);
  for (size_t i = 0; i < rows.size; ++i) copies[rows[i]].push_back(rows.id(i));
  memory.add_cpu_work(2 * rows.size);

  BuildJob rest;
  for (size_t i = 0; i < rows.size; ++i) {
    std::vector<Id>& ids = copies.at(rows[i]);
    if (ids.empty()) continue;  // its leaf is made
    if (ids.size() <= most) {
      rest.add(rows[i], dims, rows.id(i));
      continue;
    }
    sort_ids(memory, ids);
    const uint64_t serial = ++anchor.serial;
    const Handle handle =
        make_handle(serial, memory.config().subtree ? builder : memory.module_of(serial), true);
    replicas.add(handle, LeafRecord::make(kNoNode, true, std::exchange(ids, {}), {rows[i], dims}));
    rest.add_staying(handle, replicas.leaf(handle), shape);
    replicas.set_aside(handle);
  }
  bucket = std::move(rest.points);
}

// Joins a sketch and the modules' subtrees, naming each node and choosing its master.
class Assembler {
 public:
  Assembler(Memory& memory, const Shape& shape, Anchor& anchor, Replicas& replicas)
      : memory_(memory), shape_(shape), anchor_(anchor), replicas_(replicas) {}

  Message assemble(const BuildJob& job, const Sketch& sketch, std::span<const size_t> builders,
                   std::vector<Reader>& replies) {
    made_.clear();
    open_.assign(1, {job.parent, kNoSide, 0});
    for (const Sketch::Entry& entry : sketch.entries) {
      if (entry.right) {
        add_inner(entry.axis, entry.split, std::nullopt);
        continue;
      }
      Interrupt::check();
      const size_t module = builders[entry.bucket];
      for (const size_t depth = open_.size(); open_.size() >= depth;)
        add_built(replies[module], module);
    }
    Message top;
    top.resize(shape_.link_words());
    for (size_t i = made_.size(); i-- > 0;) {
      const auto [handle, place] = made_[i];
      summarize(handle, place.side == kNoSide
                            ? *reinterpret_cast<Link*>(top.data())
                            : replicas_.inner(place.parent).link(shape_, place.side));
    }
    memory_.add_cpu_work(made_.size());
    return top;
  }

 private:
  static constexpr size_t kNoSide = 2;
  struct Place {
    Handle parent;
    size_t side;
    size_t room;  // how many nodes from here down belong to the parent's chunk
  };

  Handle name(std::optional<size_t> builder, bool leaf) {
    const uint64_t serial = ++anchor_.serial;
    // A leaf has no copies, so it lives with its parent, and a search goes on from it at once.
    const Place place = open_.back();
    const bool joins = place.room || (leaf && place.parent != kNoNode);
    size_t master = joins ? master_of(place.parent) : memory_.module_of(serial);
    if (memory_.config().subtree && builder) master = *builder;
    return fill(make_handle(serial, master, leaf));
  }

  Handle fill(Handle handle) {
    made_.emplace_back(handle, open_.back());
    open_.pop_back();
    return handle;
  }

  void add_inner(size_t axis, double split, std::optional<size_t> builder) {
    // Under subtree placement the sketch is Group 0 and the rest Group 1; otherwise size decides.
    Message record = new_inner(shape_, open_.back().parent, axis, split, builder.has_value());
    const size_t room = (open_.back().room ? open_.back().room : memory_.config().chunk) - 1;
    const Handle handle = name(builder, false);
    replicas_.add(handle, std::move(record));
    open_.push_back({handle, 1, room / 2});
    open_.push_back({handle, 0, room - room / 2});
  }

  void add_built(Reader& reply, size_t module) {
    const auto axis = reply.get<int64_t>();
    if (axis >= 0) return add_inner(size_t(axis), reply.get<double>(), module);
    const bool heavy = axis == Node::kHeavy;
    const std::span<const Id> ids = reply.get_all<Id>(reply.get());
    const std::span<const double> rows =
        reply.get_all<double>((heavy ? 1 : ids.size()) * shape_.dims);
    if (heavy && !shape_.prioritized && Word(ids.back()) & BuildJob::kStandIn) {
      const Handle parent = open_.back().parent;
      return replicas_.restore(fill(Word(ids.back()) & kHandleBits), parent);
    }
    Message record = LeafRecord::make(open_.back().parent, heavy, ids, rows);
    replicas_.add(name(module, true), std::move(record));
  }

  void summarize(Handle handle, Link& link) {
    const size_t dims = shape_.dims;
    link.node = handle;
    if (is_leaf(handle)) {
      const LeafRecord& leaf = replicas_.leaf(handle);
      link.count = leaf.size;
      link.box(dims).clear(dims);
      for (size_t i = 0; i < (leaf.heavy ? 1 : leaf.size); ++i)
        link.box(dims).include(leaf.point(i, dims), dims);
      if (shape_.prioritized)
        link.set_least(dims, leaf.size ? std::ranges::min(leaf.ids(dims)) : INT64_MAX);
      return;
    }
    Inner& node = replicas_.inner(handle);
    summarize_inner(shape_, handle, node, link);
    if (!memory_.config().subtree) node.group = group_of(link.count, shape_, memory_.config());
  }

  Memory& memory_;
  const Shape& shape_;
  Anchor& anchor_;
  Replicas& replicas_;
  std::vector<std::pair<Handle, Place>> made_;  // parents first
  std::vector<Place> open_;                     // places still to be filled, the next one last
};

// Divides staged points until each part fits the host. The nodes above the parts go in Group 0, so
// no part shares a cache with anything outside it.
class StagedBuild {
 public:
  StagedBuild(Memory& memory, const Shape& shape, Anchor& anchor, Replicas& top)
      : memory_(memory), shape_(shape), anchor_(anchor), top_(top) {}

  // The points are a `part` unless they are the whole job.
  Message build(BuildJob job, StagedPoints& points, bool part) {
    const size_t most = most_points_held(memory_, shape_);
    if (points.size() > most) {
      const size_t buckets = std::clamp<size_t>(ceil_div(points.size(), most * 3 / 4), 2,
                                                std::max<size_t>(2, most / Sketch::kOversampling));
      const Sketch sketch(tagged_rows(points.sample(Sketch::kOversampling * buckets), shape_.dims),
                          buckets, memory_);
      // Copies of one point cannot be divided.
      if (sketch.bucket_count > 1) {
        std::vector<StagedPoints> parts = distribute(sketch, points, most);
        return join(sketch, 0, parts, job.parent, job.modules, part);
      }
    }
    job.points = points.take(SIZE_MAX);
    if (!part) return construct(memory_, shape_, anchor_, top_, {std::move(job)})[0];
    Replicas own(memory_, shape_, anchor_, &top_);
    Message link = construct(memory_, shape_, anchor_, own, {std::move(job)})[0];
    own.publish(SIZE_MAX);
    return link;
  }

 private:
  std::vector<StagedPoints> distribute(const Sketch& sketch, StagedPoints& points, size_t at_once) {
    std::vector<StagedPoints> parts(sketch.bucket_count, {memory_, shape_, anchor_});
    while (points.size() > 0) {
      const Message rows = points.take(at_once);
      memory_.note_held(top_.words() + rows.size());
      const std::vector<Message> buckets = sketch.distribute(tagged_rows(rows, shape_.dims));
      Patches patches(memory_);
      for (size_t i = 0; i < parts.size(); ++i) parts[i].put(buckets[i], patches);
      patches.send();
    }
    return parts;
  }

  // Builds the subtree of one entry of the sketch.
  Message join(const Sketch& sketch, size_t at, std::span<StagedPoints> parts, Handle parent,
               std::span<const size_t> modules, bool part = true) {
    const Sketch::Entry& entry = sketch.entries[at];
    if (!entry.right)
      return build({parent, {}, {modules.begin(), modules.end()}}, parts[0], /*part=*/true);
    const uint64_t serial = ++anchor_.serial;
    const Handle handle = make_handle(serial, memory_.module_of(serial), false);
    const size_t on_left = (entry.right - at) / 2;  // buckets
    const size_t middle = modules.size() * on_left / parts.size();
    const Message links[2] = {
        join(sketch, at + 1, parts.first(on_left), handle,
             modules.first(std::max<size_t>(middle, 1))),
        join(sketch, entry.right, parts.subspan(on_left), handle, modules.subspan(middle))};
    Replicas own(memory_, shape_, anchor_, &top_);
    Replicas& holder = part ? own : top_;
    holder.add(handle, new_inner(shape_, parent, entry.axis, entry.split, 0));
    Inner& node = holder.inner(handle);
    for (const size_t side : {0U, 1U})
      std::ranges::copy(links[side], reinterpret_cast<Word*>(&node.link(shape_, side)));
    Message link = links[0];
    summarize_inner(shape_, handle, node, *reinterpret_cast<Link*>(link.data()));
    own.publish(SIZE_MAX);
    return link;
  }

  Memory& memory_;
  const Shape& shape_;
  Anchor& anchor_;
  Replicas& top_;
};

}  // namespace

void sort_ids(const Memory& memory, std::span<Id> ids) {
  CheckedVector<Keyed> items(2 * ids.size());
  Word all = 0;
  for (size_t i = 0; i < ids.size(); ++i) all |= items[i].key = Word(ids[i]);
  const auto bits = size_t(std::bit_width(all));
  radix_sort({items.data(), ids.size()}, items.data() + ids.size(), bits, 1);
  memory.add_cpu_work(radix_sort_steps(ids.size(), bits));
  for (size_t i = 0; i < ids.size(); ++i) ids[i] = Id(items[i].key);
}

std::vector<Message> construct(Memory& memory, const Shape& shape, Anchor& anchor,
                               Replicas& replicas, std::vector<BuildJob> jobs) {
  const size_t dims = shape.dims;
  const bool subtree = memory.config().subtree;
  size_t total = 0;
  for (const BuildJob& job : jobs) total += tagged_rows(job.points, dims).size;
  // Each module gets an even share of the whole batch, but at least a few leaves, or the sketch
  // would be most of the tree.
  constexpr size_t kLeastLeaves = 4;
  constexpr size_t kLeastPoints = 32;
  const size_t least = std::max(kLeastLeaves * shape.leaf_size, kLeastPoints);
  const size_t share = std::max(least, total / memory.modules());

  Mail mail = memory.mail();
  std::vector<Sketch> sketches;
  std::vector<std::vector<size_t>> builders;
  size_t next_module = memory.module_of(anchor.serial);
  for (BuildJob& job : jobs) {
    const Rows<double> rows = tagged_rows(job.points, dims);
    const size_t wanted = subtree ? std::min(rows.size / least, job.modules.size())
                                  : std::min(rows.size / share, memory.modules());
    const size_t count = wanted > 1 ? Sketch::kOversampling * wanted : 0;
    const std::vector<double> samples = sample(rows, count, 1, mix(memory.config().seed));
    const Sketch& sketch = sketches.emplace_back(Rows<double>{samples.data(), count, dims},
                                                 std::max<size_t>(1, wanted), memory);
    std::vector<Message> buckets = sketch.distribute(rows);
    job.points = {};
    std::vector<size_t>& modules = builders.emplace_back();
    for (Message& bucket : buckets) {
      const size_t module =
          subtree ? job.modules[modules.size()] : next_module++ % memory.modules();
      modules.push_back(module);
      // The ids of a prioritized tree leave no bit free to mark a stand-in.
      if (!shape.prioritized && tagged_rows(bucket, dims).size > 2 * share)
        extract_heavy_leaves(memory, shape, anchor, replicas, bucket, module, share);
      mail[module].put(bucket.size());
      mail[module].put_all(bucket.data(), bucket.size());
    }
  }
  const Mail replies = memory.round(build_on_module, std::exchange(mail, {}));

  std::vector<Reader> built = readers(replies);
  Assembler assembler(memory, shape, anchor, replicas);
  std::vector<Message> links;
  for (size_t i = 0; i < jobs.size(); ++i)
    links.push_back(assembler.assemble(jobs[i], sketches[i], builders[i], built));
  return links;
}

Message construct_staged(Memory& memory, const Shape& shape, Anchor& anchor, Replicas& replicas,
                         BuildJob job, StagedPoints points) {
  return StagedBuild(memory, shape, anchor, replicas).build(std::move(job), points, /*part=*/false);
}

}  // namespace pkd::pim
