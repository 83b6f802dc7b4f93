// Construction and updates, and the directory that finds a point from its id.

#include "pim/kdtree/tree.hpp"

#include <unordered_set>

#include "geometry/coordinate_checks.hpp"
#include "pim/kdtree/batch_update.hpp"
#include "pim/machine/record_patches.hpp"

namespace pkd::pim {
namespace {

void add_to_directory(Memory& memory, Rows<double> points) {
  const Phase phase = memory.phase("directory");
  Patches patches(memory);
  for (size_t i = 0; i < points.size; ++i) {
    const Word key = directory_key(points.id(i));
    patches.put(memory.module_of(key), key,
                {reinterpret_cast<const Word*>(points[i]), points.dims});
  }
  memory.add_cpu_work(points.size);
  patches.send();
}

// Replies with a tagged row for each id that is live.
template <bool Remove>
void look_up(Module& module) {
  for (; !module.inbox.done(); ++module.work) {
    const Id id = module.inbox.get<Id>();
    const WordSpan point = module.store.find(directory_key(id));
    if (!point.data()) continue;
    module.reply.put_all(point.data(), point.size());
    module.reply.put(id);
    if (Remove) module.store.erase(directory_key(id));
  }
}

void list_directory(const Store& store, Message& rows) {
  store.for_each([&](Word key, WordSpan point) {
    if (!is_directory_key(key)) return;
    rows.put_all(point.data(), point.size());
    rows.put(key ^ directory_key(0));
  });
}

void send_directory(Module& module) {
  list_directory(module.store, module.reply);
  module.work += module.store.records();
}

Points sorted_by_id(const Message& tagged, size_t dims) {
  const Rows<double> rows = tagged_rows(tagged, dims);
  std::vector<Id> ids(rows.size);
  for (size_t i = 0; i < rows.size; ++i) ids[i] = rows.id(i);
  const IdSet set(ids);
  Points points{set.sorted(), Buffer<double>(rows.size * dims)};
  for (size_t i = 0; i < rows.size; ++i)
    std::copy_n(rows[i], dims, &points.rows[set.rank(ids[i]) * dims]);
  return points;
}

}  // namespace

KdTree::KdTree(std::shared_ptr<Machine> machine, Rows<double> points, const Settings& settings,
               Workers workers, std::span<const Id> priorities)
    : memory_(std::move(machine)), extent_(2 * points.dims) {
  memory_.workers = workers;
  magnitudes_ = require_finite(points, "data", workers);
  require_in_period(points, settings.period, "data");
  const Config& config = memory_.config();
  const size_t cached =
      config.subtree ? std::min<size_t>(config.cached_groups, 1) : config.cached_groups;
  shape_.put(points.dims, settings.balance.leaf_size, settings.balance.alpha, cached,
             size_t{!priorities.empty()}, settings.period.size());
  shape_.put_all(settings.period.data(), settings.period.size());
  const Phase phase = memory_.phase("construction");
  memory_.transact([&] {
    Patches setup(memory_);
    setup.put(Patches::kEveryModule, Shape::kKey, shape_);
    setup.send();
    BatchUpdate(memory_, shape_, anchor_).build(points, priorities);
    if (priorities.empty()) add_to_directory(memory_, points);
  });
  anchor_.issued = Id(points.size);
  extent().clear(dims());
  for (size_t i = 0; i < points.size; ++i) extent().include(points[i], dims());
}

Id KdTree::insert(Rows<double> points) {
  magnitudes_.include(require_finite(points, "points", memory_.workers));
  require_in_period(points, shape().period(), "points");
  points.first_id = issued();
  if (points.size == 0) return issued();
  Anchor next = anchor_;
  memory_.transact([&] {
    BatchUpdate(memory_, shape_, next).insert(points);
    add_to_directory(memory_, points);
    Interrupt::last_check();
  });
  next.issued += Id(points.size);
  ++next.version;
  anchor_ = std::move(next);
  for (size_t i = 0; i < points.size; ++i) extent().include(points[i], dims());
  return points.first_id;
}

size_t KdTree::erase(std::span<const Id> ids) {
  require_issued(ids, issued());
  Anchor next = anchor_;
  memory_.transact([&] {
    const Message found = locate(ids, true);
    if (!found.empty()) BatchUpdate(memory_, shape_, next).erase(tagged_rows(found, dims()));
    Interrupt::last_check();
  });
  const size_t count = size() - next.size;
  next.version += count > 0;
  anchor_ = std::move(next);
  return count;
}

void KdTree::move(std::span<const Id> ids, Rows<double> points) {
  require_issued(ids, issued());
  require_distinct(ids);
  magnitudes_.include(require_finite(points, "points", memory_.workers));
  require_in_period(points, shape().period(), "points");
  if (ids.empty()) return;
  BuildJob moved;
  for (size_t i = 0; i < ids.size(); ++i) moved.add(points[i], dims(), ids[i]);
  Anchor next = anchor_;
  memory_.transact([&] {
    const Message found = locate(ids, true);
    const Buffer<Id> live = sorted_by_id(found, dims()).ids;
    for (const Id id : ids) {
      if (!std::ranges::binary_search(live, id)) throw deleted_id(id);
    }
    BatchUpdate(memory_, shape_, next).erase(tagged_rows(found, dims()));
    BatchUpdate(memory_, shape_, next).insert(tagged_rows(moved.points, dims()));
    add_to_directory(memory_, tagged_rows(moved.points, dims()));
    Interrupt::last_check();
  });
  ++next.version;
  anchor_ = std::move(next);
  for (size_t i = 0; i < points.size; ++i) extent().include(points[i], dims());
}

void KdTree::erase_points(Rows<double> points, Deliver deliver) {
  require_finite(points, "points", memory_.workers);
  // Each distinct point is asked for once, and its ids are handed out in order.
  std::map<std::vector<double>, size_t> numbers;
  std::vector<double> distinct;
  std::vector<size_t> number_of;
  for (size_t i = 0; i < points.size; ++i) {
    const auto [at, added] = numbers.try_emplace({points[i], points[i] + dims()}, numbers.size());
    if (added) distinct.insert(distinct.end(), points[i], points[i] + dims());
    number_of.push_back(at->second);
  }
  std::vector<size_t> repeats(numbers.size());
  size_t most = 1;
  for (const size_t number : number_of) most = std::max(most, ++repeats[number]);
  const Hits equal =
      list_boxes({distinct.data(), distinct.data(), numbers.size(), dims()}, {}, most);
  std::vector<int64_t> next(equal.offsets.begin(), equal.offsets.end());
  Buffer<Id> matches(points.size);
  std::vector<Id> doomed;
  for (size_t i = 0; i < points.size; ++i) {
    const size_t row = number_of[i];
    matches[i] = next[row] < equal.offsets[row + 1]
                     ? doomed.emplace_back(equal.ids[size_t(next[row]++)])
                     : -1;
  }
  deliver(std::move(matches));
  erase(doomed);
}

void KdTree::erase_box(Box box, bool outside, Deliver deliver) {
  Buffer<Id> ids = query_box({box.lo, box.hi, 1, dims()}).ids;
  if (outside) {
    const std::vector<double> lo(dims(), -kInfinity);
    const std::vector<double> hi(dims(), kInfinity);
    const Buffer<Id> all = query_box({lo.data(), hi.data(), 1, dims()}).ids;
    const Phase phase = memory_.phase("range search");
    Buffer<Id> rest(all.size() - ids.size());
    std::ranges::set_difference(all, ids, rest.data());
    memory_.add_cpu_work(all.size());
    ids = std::move(rest);
  }
  const std::vector<Id> doomed(ids.begin(), ids.end());
  deliver(std::move(ids));
  erase(doomed);
}

Message KdTree::locate(std::span<const Id> ids, bool remove) {
  Mail mail = memory_.mail();
  const Phase phase = memory_.phase("directory");
  std::unordered_set<Id> asked;
  for (const Id id : ids) {
    if (asked.insert(id).second) mail[memory_.module_of(directory_key(id))].put(id);
  }
  memory_.add_cpu_work(ids.size());
  return joined(memory_.round(remove ? look_up<true> : look_up<false>, mail));
}

Buffer<double> KdTree::points(std::span<const Id> ids) {
  require_issued(ids, issued());
  const Points found = sorted_by_id(locate(ids, false), dims());
  Buffer<double> rows(ids.size() * dims());
  for (size_t i = 0; i < ids.size(); ++i) {
    const Id* at = std::ranges::lower_bound(found.ids, ids[i]);
    if (at == found.ids.end() || *at != ids[i]) throw deleted_id(ids[i]);
    std::copy_n(&found.rows[size_t(at - found.ids.begin()) * dims()], dims(), &rows[i * dims()]);
  }
  return rows;
}

Points KdTree::download() {
  const Phase phase = memory_.phase("directory");
  Message start;
  start.put(Word{0});
  memory_.add_cpu_work(size());
  return sorted_by_id(joined(memory_.round(send_directory, memory_.mail(), start)), dims());
}

Points KdTree::inspect_points() const {
  Message rows;
  for (size_t module = 0; module < memory_.modules(); ++module)
    list_directory(memory_.inspect(module), rows);
  return sorted_by_id(rows, dims());
}

}  // namespace pkd::pim
