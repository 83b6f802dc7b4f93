#include "pim/kdtree/batch_update.hpp"

#include <iterator>
#include <numeric>

#include "base/random.hpp"

namespace pkd::pim {
namespace {

// The ids ascend. Only they are written, and the ids that they displace.
void add_to_heavy_leaf(Module& module, Handle handle, std::span<const Id> added) {
  const size_t dims = Shape::of(module.store).dims;
  const LeafRecord& leaf = LeafRecord::in(module.store.find(handle));
  std::vector<Id> ids(leaf.size + added.size());
  std::ranges::merge(leaf.ids(dims), added, ids.begin());
  module.work += size_t(ids.end() - std::ranges::lower_bound(ids, added[0]));
  module.store.put(handle, LeafRecord::make(leaf.parent, true, ids, leaf.rows(dims)));
}

// Adds ids to heavy leaves, whose points the host has compared.
void append_copies(Module& module) {
  while (!module.inbox.done()) {
    const Handle handle = module.inbox.get();
    add_to_heavy_leaf(module, handle, module.inbox.get_all<Id>(module.inbox.get()));
  }
}

// Adds tagged rows to leaves. A leaf that cannot take its rows says so, and takes none.
void append_to_leaves(Module& module) {
  const Shape shape = Shape::of(module.store);  // a copy: the store is about to change
  const size_t dims = shape.dims;
  while (!module.inbox.done()) {
    const Handle handle = module.inbox.get();
    const size_t count = module.inbox.get();
    const Rows<double> added = tagged_rows(module.inbox.get_all(count * (dims + 1)), dims);
    const LeafRecord& leaf = LeafRecord::in(module.store.find(handle));
    std::vector<Id> ids;
    if (!leaf.heavy) ids.assign(leaf.ids(dims).begin(), leaf.ids(dims).end());
    std::vector<double> rows(leaf.rows(dims).begin(), leaf.rows(dims).end());
    bool fits = leaf.heavy || ids.size() + count <= shape.leaf_size;
    for (size_t i = 0; i < count; ++i, ++module.work) {
      ids.push_back(added.id(i));
      if (leaf.heavy) {
        fits &= std::equal(rows.begin(), rows.end(), added[i]);
      } else {
        rows.insert(rows.end(), added[i], added[i] + dims);
      }
    }
    if (!fits) {
      module.reply.put(handle);
    } else if (leaf.heavy) {
      sort_and_charge(ids, module.work);
      add_to_heavy_leaf(module, handle, ids);
    } else {
      module.work += count * (dims + 1);  // only the new words are written
      module.store.put(handle, LeafRecord::make(leaf.parent, false, ids, rows));
    }
  }
}

// Removes ids from leaves. A list of more than leaf_size ids comes sorted.
void remove_from_leaves(Module& module) {
  const Shape shape = Shape::of(module.store);  // a copy: the store is about to change
  const size_t dims = shape.dims;
  while (!module.inbox.done()) {
    const Handle handle = module.inbox.get();
    const std::span<const Id> listed = module.inbox.get_all<Id>(module.inbox.get());
    std::vector<Id> doomed(listed.begin(), listed.end());
    if (doomed.size() <= shape.leaf_size) sort_and_charge(doomed, module.work);
    const LeafRecord& leaf = LeafRecord::in(module.store.find(handle));
    std::vector<Id> ids;
    std::vector<double> rows(leaf.point(0, dims), leaf.point(0, dims) + (leaf.heavy ? dims : 0));
    if (leaf.heavy) std::ranges::set_difference(leaf.ids(dims), doomed, std::back_inserter(ids));
    for (size_t i = 0; i < leaf.size && !leaf.heavy; ++i) {
      if (std::ranges::binary_search(doomed, leaf.ids(dims)[i])) continue;
      ids.push_back(leaf.ids(dims)[i]);
      rows.insert(rows.end(), leaf.point(i, dims), leaf.point(i, dims) + dims);
    }
    module.work += leaf.size;
    module.write(handle, LeafRecord::make(leaf.parent, leaf.heavy, ids, rows));
  }
}

void put_ids(const Memory& memory, Mail& mail, Handle leaf, Rows<double> points,
             std::span<const size_t> rows, bool sorted) {
  std::vector<Id> ids;
  for (const size_t row : rows) ids.push_back(points.id(row));
  if (sorted) sort_ids(memory, ids);
  mail[master_of(leaf)].put(leaf, ids.size());
  mail[master_of(leaf)].put_all(ids.data(), ids.size());
}

void put_rows(Mail& mail, Handle leaf, Rows<double> points, std::span<const size_t> rows) {
  Message& inbox = mail[master_of(leaf)];
  inbox.put(leaf, rows.size());
  for (const size_t row : rows) {
    inbox.put_all(points[row], points.dims);
    inbox.put(points.id(row));
  }
}

}  // namespace

void BatchUpdate::build(Rows<double> points, std::span<const Id> ids) {
  BuildJob job{.modules = all_modules()};
  const size_t most = most_points_held(memory_, shape_);
  StagedPoints staged(memory_, shape_, anchor_);
  // No old records are held, so twice as many points fit.
  const bool fits = points.size <= 2 * most;
  for (size_t i = 0; i < points.size; ++i) {
    job.add(points[i], points.dims, ids.empty() ? Id(i) : ids[i]);
    if (!fits && ((i + 1) % most == 0 || i + 1 == points.size))
      staged.put(std::exchange(job.points, {}));
  }
  anchor_.root = fits ? construct(memory_, shape_, anchor_, replicas_, {std::move(job)})[0][0]
                      : construct_staged(memory_, shape_, anchor_, replicas_, job, staged)[0];
  anchor_.size = points.size;
  publish(points.size);
  replicas_.finish_delayed();  // no later batch is promised, so a new tree does not wait for one
}

// The most rows whose paths fill no more than a third of the host.
size_t BatchUpdate::most_rows() const {
  const double room = double(room_for_updates(shape_, memory_.config())) / 3;
  const double fitting = room / double(Inner::words(shape_));
  const double nodes = 2 * double(anchor_.size) / std::max(2.0, double(shape_.leaf_size));
  if (nodes <= fitting) return SIZE_MAX;
  // The paths of S rows have about S (2 + log(nodes / S)) nodes between them.
  double rows = fitting / 2;
  while (rows > 1 && rows * (2 + std::log2(nodes / rows)) > fitting) rows *= 0.9;
  return std::max<size_t>(1, size_t(rows));
}

// Calls update() for as many rows at a time as the host has room for. Those are random rows, since
// the parts of an ordered batch would rebuild the same side of the tree again and again.
void BatchUpdate::in_steps(Rows<double> points, void (BatchUpdate::*update)(Rows<double>)) {
  if (points.size <= most_rows()) return (this->*update)(points);
  std::vector<size_t> order(points.size);
  std::iota(order.begin(), order.end(), 0);
  Random random(mix(memory_.config().seed) + anchor_.version);
  for (size_t at = 0; at < points.size;) {
    BuildJob some;
    for (const size_t end = at + std::min(most_rows(), points.size - at); at < end; ++at) {
      std::swap(order[at], order[at + random.below(points.size - at)]);
      some.add(points[order[at]], points.dims, points.id(order[at]));
    }
    (this->*update)(tagged_rows(some.points, points.dims));
  }
}

void BatchUpdate::insert_some(Rows<double> points) {
  anchor_.size += points.size;
  rebuild(points, append(points, route(points, true)));
  publish(points.size);
}

// Returns the rows that their leaves cannot take.
BatchUpdate::RowsByLeaf BatchUpdate::append(Rows<double> points, RowsByLeaf by_leaf) {
  const Phase phase = memory_.phase("leaf update");
  RowsByLeaf refused;
  Mail mail = memory_.mail();
  for (auto& [leaf, rows] : by_leaf) {
    if (rows.size() > shape_.leaf_size) {
      refused[leaf] = std::move(rows);  // they would crowd one module only to be sent back
    } else {
      put_rows(mail, leaf, points, rows);
    }
  }
  for (const Message& reply : memory_.round(append_to_leaves, mail)) {
    for (const Handle leaf : reply) refused[leaf] = std::move(by_leaf[leaf]);
  }
  return refused;
}

void BatchUpdate::erase_some(Rows<double> points) {
  anchor_.size -= points.size;
  const RowsByLeaf by_leaf = route(points, false);
  {
    const Phase phase = memory_.phase("leaf update");
    Mail mail = memory_.mail();
    for (const auto& [leaf, rows] : by_leaf)
      put_ids(memory_, mail, leaf, points, rows, /*sorted=*/rows.size() > shape_.leaf_size);
    memory_.round(remove_from_leaves, mail);
  }
  rebuild(points, {});
  publish(points.size);
}

// Stage 1: finds each point's leaf, and applies what the search reports to the links on the way.
BatchUpdate::RowsByLeaf BatchUpdate::route(Rows<double> points, bool inserting) {
  const Config& config = memory_.config();
  const double log_n = std::log2(double(std::max<size_t>(anchor_.size, 2)));
  Tracking tracking{{config.exact_counters ? 0 : shape_.alpha / log_n},
                    mix(config.seed + mix(mix(anchor_.version + 1) + ++steps_))};
  RowsByLeaf by_leaf;
  const std::vector<Handle> leaves = leaf_search(memory_, shape_words_, anchor_, points, &tracking);
  const Phase phase = memory_.phase("counter update");
  counted_ =
      move_counters(memory_, shape_, replicas_, tracking.counters, tracking.paths, inserting);
  for (size_t row = 0; row < leaves.size(); ++row) {
    by_leaf[leaves[row]].push_back(row);
    for (const Passage passage : tracking.paths[row]) {
      if (!passage.outside) continue;
      Link& link = replicas_.inner(passage.node).link(shape_, passage.side);
      link.box(shape_.dims).include(points[row], shape_.dims);
    }
  }
  paths_ = std::move(tracking.paths);
  unbalanced_.clear();
  for (const Handle handle : counted_) {
    const Inner& node = replicas_.inner(handle);
    if (shape_.balance().needs_rebuild(node.link(shape_, 0).count, node.link(shape_, 1).count,
                                       node.rebuild_delay > 0, 0)) {
      unbalanced_[handle] = node.count(shape_);
    }
  }
  return by_leaf;
}

// Stage 2: rebuilds the unbalanced subtrees, and the leaves that refused their points.
void BatchUpdate::rebuild(Rows<double> points, RowsByLeaf refused) {
  const Phase phase = memory_.phase("partial reconstruction");
  points_ = points;
  refused_ = std::move(refused);
  expected_words_ = replicas_.words();
  const std::map<Handle, size_t> tops = choose_tops();
  regroup();
  // A rebuild holds its old and new records. A leaf also needs its ancestors in its group, and a
  // larger subtree all of the Group 1 subtree above it.
  const size_t nodes_in_all = 2 * anchor_.size / std::max<size_t>(2, shape_.leaf_size);
  const size_t relatives = std::min(most_in_group_1(memory_.config()), nodes_in_all);
  const auto ancestors = size_t(std::bit_width(relatives));
  std::vector<Handle> together;
  for (const auto& [top, size] : tops) {
    const bool too_large = size > most_points_held(memory_, shape_);
    const size_t words = size_t(2 * double(size) * words_per_point(shape_)) +
                         (is_leaf(top) ? ancestors : relatives) * Inner::words(shape_);
    if (too_large || !has_room_for(words)) {
      rebuild_together(std::exchange(together, {}));
      publish(points.size);
      expected_words_ = too_large ? 0 : words;
    }
    too_large ? rebuild_in_parts(top) : together.push_back(top);
  }
  rebuild_together(together);
}

// The highest node on each path that must be rebuilt, and about how many points it will have.
std::map<Handle, size_t> BatchUpdate::choose_tops() {
  std::map<Handle, size_t> tops;
  std::vector<bool> below_a_top(paths_.size());
  doomed_.clear();
  for (size_t row = 0; row < paths_.size() && !unbalanced_.empty(); ++row) {
    for (const Passage passage : paths_[row]) {
      if (!below_a_top[row]) {
        const auto found = unbalanced_.find(passage.node);
        if (found == unbalanced_.end()) continue;
        tops.insert(*found);
        below_a_top[row] = true;
      }
      doomed_.insert(passage.node);
    }
  }
  for (const auto& [leaf, rows] : refused_) {
    if (!below_a_top[rows[0]]) tops[leaf] = 2 * shape_.leaf_size + rows.size();
  }
  return tops;
}

// If there is room for so many more words, they are counted as held.
bool BatchUpdate::has_room_for(size_t words) {
  if (expected_words_ + words > room_for_updates(shape_, memory_.config())) return false;
  expected_words_ += words;
  return true;
}

// Promotes nodes that have outgrown their group. One is demoted only at half its group's least
// size, so that a counter near a border does not move its replicas back and forth.
void BatchUpdate::regroup() {
  const Config& config = memory_.config();
  if (config.subtree) return;
  std::vector<std::pair<Handle, uint16_t>> moves;
  for (const Handle handle : counted_) {
    if (doomed_.contains(handle)) continue;
    const Inner& node = replicas_.inner(handle);
    const size_t count = node.count(shape_);
    const uint16_t group = group_of(count, shape_, config);
    if (group < node.group || group_of(2 * count, shape_, config) > node.group)
      moves.emplace_back(handle, group);
  }
  // A move concerns the Group 1 subtrees next to it, and those cannot exceed the tree.
  const size_t each = most_in_group_1(config) * Inner::words(shape_);
  const size_t at_once =
      most_rows() == SIZE_MAX ? moves.size() : ceil_div(room_for_updates(shape_, config) / 4, each);
  for (size_t at = 0; at < moves.size(); at += at_once) {
    if (at > 0) publish(points_.size);
    const auto some = std::span(moves).subspan(at, std::min(at_once, moves.size() - at));
    std::vector<Handle> affected;
    for (const auto& move : some) affected.push_back(move.first);
    replicas_.fetch(affected);
    for (const auto& move : some) {
      const Inner& node = replicas_.inner(move.first);
      affected.insert(affected.end(),
                      {node.parent, node.link(shape_, 0).node, node.link(shape_, 1).node});
    }
    replicas_.reshape(affected);
    for (const auto& [handle, group] : some) replicas_.inner(handle).group = group;
  }
  expected_words_ = replicas_.words();
}

void BatchUpdate::rebuild_together(const std::vector<Handle>& tops) {
  retire(replicas_, tops);
  std::vector<BuildJob> jobs;
  std::vector<Handle> parents;
  for (const Handle top : tops) {
    BuildJob& job = jobs.emplace_back(BuildJob{parents.emplace_back(replicas_.parent_of(top))});
    gather(replicas_, top, job);
    if (job.parent == kNoNode) job.modules = all_modules();
  }
  fetch_relatives(tops, parents);
  const std::vector<Message> links =
      construct(memory_, shape_, anchor_, replicas_, std::move(jobs));
  for (size_t i = 0; i < tops.size(); ++i) replace(parents[i], tops[i], links[i]);
}

// For a subtree that is too large for the host. Below its Group 0 nodes it falls into parts that
// share no cache, and each in turn is erased and has its points staged.
void BatchUpdate::rebuild_in_parts(Handle top) {
  StagedPoints staged(memory_, shape_, anchor_);
  replicas_.fetch({top});
  BuildJob job{replicas_.parent_of(top)};
  std::vector<std::pair<Handle, size_t>> open;  // subtrees, and their points
  // Erases a node of Group 0 alone, and any other with its subtree.
  const auto take_apart = [&](Replicas& replicas, Handle handle, bool too_large) {
    replicas.fetch({handle});
    if (!too_large || is_leaf(handle) || replicas.inner(handle).group > 0) {
      retire(replicas, {handle});
      return gather(replicas, handle, job, &staged);
    }
    replicas.erase(handle);
    for (const size_t side : {0U, 1U}) {
      const Link& link = replicas.inner(handle).link(shape_, side);
      open.emplace_back(link.node, link.count);
    }
  };
  take_apart(replicas_, top, true);
  while (!open.empty()) {
    const auto [handle, size] = open.back();
    open.pop_back();
    Replicas part(memory_, shape_, anchor_, &replicas_);
    take_apart(part, handle, size > most_points_held(memory_, shape_));
    part.publish(SIZE_MAX);
  }
  if (job.parent == kNoNode) job.modules = all_modules();
  fetch_relatives({top}, {job.parent});
  replace(job.parent, top, construct_staged(memory_, shape_, anchor_, replicas_, job, staged));
  publish(points_.size);
}

// Fetches whole subtrees and marks them erased. A leaf that stays put takes the refused rows that
// equal its point after all.
void BatchUpdate::retire(Replicas& replicas, const std::vector<Handle>& tops) {
  Mail copies_to_append = memory_.mail();
  for (std::vector<Handle> level = tops; !level.empty();) {
    replicas.fetch(level);
    for (const Handle handle : std::exchange(level, {})) {
      replicas.erase(handle);
      for (size_t side = 0; side < 2 && !is_leaf(handle); ++side)
        level.push_back(replicas.inner(handle).link(shape_, side).node);
      const auto refused = refused_.find(handle);
      if (refused == refused_.end() || !stays_put(replicas.leaf(handle), shape_)) continue;
      const double* point = replicas.leaf(handle).point(0, shape_.dims);
      const auto copies = std::ranges::partition(refused->second, [&](size_t row) {
        return !std::equal(point, point + shape_.dims, points_[row]);
      });
      if (copies.empty()) continue;
      put_ids(memory_, copies_to_append, handle, points_, copies, /*sorted=*/true);
      replicas.note_appended(handle, copies.size());
      refused->second.erase(copies.begin(), copies.end());
    }
  }
  memory_.round(append_copies, copies_to_append);
}

// Adds the points of a retired subtree, and the rows that it has refused, to the job or to
// `staged`.
void BatchUpdate::gather(Replicas& replicas, Handle top, BuildJob& job, StagedPoints* staged) {
  const auto note_points = [&] {
    const size_t count = job.points.size() / (shape_.dims + 1);
    anchor_.points_rebuilt += count;
    memory_.add_cpu_work(count);
    if (staged) staged->put(std::exchange(job.points, {}));
  };
  const size_t most_words =
      staged ? most_points_held(memory_, shape_) * (shape_.dims + 1) : SIZE_MAX;
  for (std::vector<Handle> open{top}; !open.empty();) {
    const Handle handle = open.back();
    open.pop_back();
    if (!is_leaf(handle)) {
      for (const size_t side : {1U, 0U})
        open.push_back(replicas.inner(handle).link(shape_, side).node);
      continue;
    }
    const LeafRecord& leaf = replicas.leaf(handle);
    if (stays_put(leaf, shape_)) {
      job.add_staying(handle, leaf, shape_);
      replicas.set_aside(handle);
    } else {
      for (size_t i = 0; i < leaf.size; ++i)
        job.add(leaf.point(i, shape_.dims), shape_.dims, leaf.ids(shape_.dims)[i]);
    }
    if (const auto extra = refused_.find(handle); extra != refused_.end()) {
      for (const size_t row : extra->second) {
        job.add(points_[row], shape_.dims, points_.id(row));
        if (job.points.size() >= most_words) note_points();
      }
    }
    job.modules.push_back(master_of(handle));
  }
  sort_unique(job.modules);
  note_points();
}

// Splitting a leaf only adds nodes, which concerns their ancestors and no one else.
void BatchUpdate::fetch_relatives(const std::vector<Handle>& tops,
                                  const std::vector<Handle>& parents) {
  std::vector<Handle> above_leaves;
  std::vector<Handle> above_subtrees;
  for (size_t i = 0; i < tops.size(); ++i)
    (is_leaf(tops[i]) ? above_leaves : above_subtrees).push_back(parents[i]);
  replicas_.fetch_ancestors(above_leaves);
  replicas_.reshape(above_subtrees);
}

void BatchUpdate::replace(Handle parent, Handle top, const Message& link) {
  if (parent == kNoNode) {
    anchor_.root = link[0];
    return;
  }
  Inner& node = replicas_.inner(parent);
  Link& old = node.link(shape_, node.link(shape_, 1).node == top);
  const uint64_t count = old.count;  // the parent's master holds the error of this value
  std::ranges::copy(link, reinterpret_cast<Word*>(&old));
  old.count = count;
}

// Delayed construction: a subtree's caches wait if they would unbalance a batch of this size. The
// paper builds them once P log P subtrees have gathered, but few trees have that many. So they are
// also built once they hold a share of the points that would show in the cost of searches.
void BatchUpdate::publish(size_t batch) {
  constexpr size_t kPointsPerUncached = 16;
  const Phase phase = memory_.phase("replication");
  const auto log_p = size_t(std::bit_width(memory_.modules()));
  const size_t enough = memory_.modules() * log_p;
  const size_t rebuilt =
      anchor_.points_rebuilt - std::exchange(rebuilt_before_, anchor_.points_rebuilt);
  // Only pulls keep a batch of searches in such a subtree cheap (Lemma 3.9).
  const bool may_wait = memory_.config().push_pull && rebuilt * kPointsPerUncached <= anchor_.size;
  replicas_.publish(may_wait ? std::max(log_p, batch / enough) : SIZE_MAX);
  size_t uncached = 0;
  for (const auto& subtree : anchor_.unfinished) uncached += subtree.second;
  if (anchor_.unfinished.size() > enough || uncached * kPointsPerUncached > anchor_.size)
    replicas_.finish_delayed();
}

std::vector<size_t> BatchUpdate::all_modules() const {
  std::vector<size_t> modules(memory_.modules());
  std::iota(modules.begin(), modules.end(), 0);
  return modules;
}

}  // namespace pkd::pim
