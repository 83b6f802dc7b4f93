#include "pim/kdtree/replicas.hpp"

#include <iterator>

namespace pkd::pim {
namespace {

constexpr size_t kModulesPerWord = 4;

// A master knows from its own two caches which modules hold its copies.
void send_with_holders(Module& module) {
  const Shape& shape = Shape::of(module.store);
  const auto find = [&](Handle handle) {
    ++module.work;
    return reinterpret_cast<const Inner*>(module.store.find(handle).data());
  };
  while (!module.inbox.done()) {
    const Handle handle = module.inbox.get();
    WordSpan record = module.store.find(handle);
    if (is_leaf(handle) && stays_put(LeafRecord::in(record), shape))
      record = record.first(LeafRecord::in(record).words(shape.dims, 0));
    const Holders holders = holders_of(handle, shape, find);
    ++module.work;
    module.reply.put(record.size() << 20 | holders.modules.size());
    module.reply.put_all(record.data(), record.size());
    for (size_t i = 0; i < holders.modules.size(); ++i) {
      if (i % kModulesPerWord == 0) module.reply.put(Word{0});
      module.reply.back() |= holders.modules[i] << 16 * (i % kModulesPerWord);
    }
  }
}

std::vector<size_t> destinations(const Holders& holders) {
  return holders.everywhere ? std::vector{Patches::kEveryModule} : holders.modules;
}

}  // namespace

size_t Replicas::words() const {
  size_t sum = outer_ ? outer_->words() : 0;
  for (const auto& item : entries_) sum += item.second.now.size();
  return sum;
}

void Replicas::fetch(const std::vector<Handle>& handles) {
  Mail mail = memory_.mail();
  for (const Handle handle : handles) {
    if (entries_.try_emplace(handle).second) mail[master_of(handle)].put(handle);
  }
  const Mail replies = memory_.round(send_with_holders, mail);
  for (size_t module = 0; module < mail.size(); ++module) {
    Reader reply(replies[module]);
    for (const Handle handle : mail[module]) {
      Entry& entry = entries_.at(handle);
      const Word sizes = reply.get();
      entry.before.put_all(reply.get_all(sizes >> 20).data(), sizes >> 20);
      entry.now = entry.before;
      const size_t count = sizes & 0xfffff;
      const WordSpan packed = reply.get_all(ceil_div(count, kModulesPerWord));
      entry.holders.everywhere = count == 0;
      for (size_t i = 0; i < count; ++i)
        entry.holders.modules.push_back(packed[i / kModulesPerWord] >> 16 * (i % kModulesPerWord) &
                                        0xffff);
    }
  }
  memory_.add_cpu_work(handles.size());
}

void Replicas::add(Handle handle, Message record) {
  Entry& entry = entries_[handle];
  entry.now = std::move(record);
  entry.reshaped = true;
}

void Replicas::note_appended(Handle handle, size_t count) {
  Entry& entry = entries_.at(handle);
  entry.before[1] = entry.now[1] += count;
}

void Replicas::set_aside(Handle handle) {
  if (outer_) outer_->entries_.insert(entries_.extract(handle));
}

void Replicas::restore(Handle handle, Handle parent) {
  if (outer_) entries_.insert(outer_->entries_.extract(handle));
  Entry& entry = entries_.at(handle);
  entry.erased = false;
  entry.now[0] = parent;
}

const Inner* Replicas::find_inner(Handle handle) const {
  const auto found = entries_.find(handle);
  if (found == entries_.end() || found->second.erased || is_leaf(handle)) return nullptr;
  return &Inner::in(found->second.now);
}

void Replicas::reshape(const std::vector<Handle>& handles) {
  // Each candidate comes with the group that it must be in to count.
  constexpr int kAnyGroup = -1;
  std::vector<std::pair<Handle, int>> candidates;
  for (const Handle handle : handles) candidates.emplace_back(handle, kAnyGroup);
  while (!candidates.empty()) {
    std::erase_if(candidates,
                  [](const auto& next) { return next.first == kNoNode || is_leaf(next.first); });
    std::vector<Handle> wanted;
    for (const auto& candidate : candidates) wanted.push_back(candidate.first);
    fetch(wanted);
    for (const auto& [handle, group] : std::exchange(candidates, {})) {
      Entry& entry = entries_.at(handle);
      const Inner& node = inner(handle);
      if (entry.reshaped || entry.erased || (group != kAnyGroup && group != node.group)) continue;
      entry.reshaped = true;
      if (!node.cacheable(shape_)) continue;
      for (const Handle next :
           {node.parent, node.link(shape_, 0).node, node.link(shape_, 1).node}) {
        candidates.emplace_back(next, node.group);
      }
    }
  }
}

void Replicas::fetch_ancestors(const std::vector<Handle>& handles) {
  std::vector<Handle> level;
  std::ranges::remove_copy(handles, std::back_inserter(level), kNoNode);
  for (fetch(level); !level.empty();) {
    std::erase_if(level, [&](Handle handle) {
      return !inner(handle).cacheable(shape_) || parent_of(handle) == kNoNode;
    });
    std::vector<Handle> parents;
    for (const Handle handle : level) parents.push_back(parent_of(handle));
    fetch(parents);
    std::erase_if(level, [&](Handle handle) {
      return inner(handle).group != inner(parent_of(handle)).group;
    });
    for (Handle& handle : level) handle = parent_of(handle);
  }
}

// A new node's master needs copies of its ancestors, for its bottom-up cache.
void Replicas::tell_ancestors() {
  for (const auto& [handle, entry] : entries_) {
    const Inner* node = entry.before.empty() ? find_inner(handle) : nullptr;
    if (!node || !node->cacheable(shape_) || node->unfinished) continue;
    for (Handle above = node->parent; find_inner(above) && inner(above).group == node->group;
         above = parent_of(above)) {
      entries_.at(above).gained.push_back(master_of(handle));
    }
  }
}

void Replicas::mark_unfinished(size_t delay_above) {
  std::vector<Handle> roots;
  for (auto& [handle, entry] : entries_) {
    if (entry.erased || entry.reshaped) anchor_.unfinished.erase(handle);
    if (entry.erased || !entry.reshaped || is_leaf(handle)) continue;
    Inner& node = inner(handle);
    const Inner* parent = find_inner(node.parent);
    if (node.group != 1 || !node.cacheable(shape_)) {
      node.unfinished = 0;
    } else if (!parent || parent->group != 1 || !entries_.at(node.parent).reshaped) {
      roots.push_back(handle);
    }
  }
  for (const Handle root : roots) {
    std::vector<Handle> members{root};
    for (size_t at = 0; at < members.size(); ++at) {
      for (const size_t side : {0U, 1U}) {
        const Handle child = inner(members[at]).link(shape_, side).node;
        if (const Inner* found = find_inner(child); found && found->group == 1)
          members.push_back(child);
      }
    }
    // New nodes below a subtree that is otherwise unchanged follow it.
    const Inner* parent = find_inner(parent_of(root));
    const bool joins = parent && parent->group == 1;
    const bool delayed = joins ? parent->unfinished
                               : members.size() > delay_above &&
                                     (entries_.at(root).before.empty() || inner(root).unfinished);
    for (const Handle member : members) inner(member).unfinished = delayed;
    if (delayed && !joins) anchor_.unfinished[root] = inner(root).count(shape_);
  }
}

void Replicas::publish(size_t delay_above) {
  mark_unfinished(delay_above);
  tell_ancestors();
  Patches patches(memory_);
  for (const auto& [handle, entry] : entries_) {
    Interrupt::check();
    if (entry.erased && !is_leaf(handle)) patches.erase(master_of(handle), error_key(handle));
    const std::vector<size_t> before = destinations(entry.holders);
    std::vector<size_t> after;
    if (!entry.erased) {
      after = entry.reshaped ? destinations(holders_of(
                                   handle, shape_, [&](Handle other) { return find_inner(other); }))
                             : before;
    }
    if (!entry.erased && !entry.reshaped) {
      after.insert(after.end(), entry.gained.begin(), entry.gained.end());
      sort_unique(after);
    }
    const bool everywhere = !after.empty() && after[0] == Patches::kEveryModule;
    for (const size_t module : before) {
      if (!everywhere && !std::ranges::binary_search(after, module)) patches.erase(module, handle);
    }
    for (const size_t module : after) {
      if (std::ranges::binary_search(before, module)) {
        patches.patch(module, handle, entry.before, entry.now);
      } else {
        patches.put(module, handle, entry.now);
      }
    }
    if (handle == anchor_.root) anchor_.root_everywhere = everywhere;
    memory_.add_cpu_work(1 + after.size());
  }
  memory_.note_held(words());
  entries_ = {};
  patches.send();
}

void Replicas::finish_delayed() {
  const Config& config = memory_.config();
  const size_t at_once = ceil_div(room_for_updates(shape_, config) / 2,
                                  most_in_group_1(config) * Inner::words(shape_));
  while (!anchor_.unfinished.empty()) {
    std::vector<Handle> roots;
    for (const auto& item : anchor_.unfinished) {
      if (roots.size() < at_once) roots.push_back(item.first);
    }
    reshape(roots);
    publish(SIZE_MAX);
  }
}

}  // namespace pkd::pim
