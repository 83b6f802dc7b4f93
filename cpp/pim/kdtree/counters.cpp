#include "pim/kdtree/counters.hpp"

#include <cstdlib>
#include <map>

namespace pkd::pim {
namespace {

size_t side_of(Word link) { return (link & kRight) != 0; }

uint64_t stored_count(const Store& store, Word link) {
  return Inner::in(store.find(link & kHandleBits)).link(Shape::of(store), side_of(link)).count;
}

int64_t true_count(const Store& store, Word link) {
  return int64_t(stored_count(store, link)) + error_of(store, link & kHandleBits, side_of(link));
}

// Reads (link, true change, approximate change), the last not yet applied. Replies with (link, true
// count) for each counter that must be corrected.
void note_errors(Module& module) {
  const double tolerance = counter_tolerance(Shape::of(module.store));
  for (; !module.inbox.done(); ++module.work) {
    const Word link = module.inbox.get();
    const Handle node = link & kHandleBits;
    const int64_t exact = true_count(module.store, link) + module.inbox.get<int64_t>();
    int64_t error = exact - int64_t(stored_count(module.store, link)) - module.inbox.get<int64_t>();
    if (double(std::abs(error)) > tolerance * double(exact)) {
      module.reply.put(link, exact);
      error = 0;
    }
    Word errors[2] = {Word(error_of(module.store, node, 0)), Word(error_of(module.store, node, 1))};
    errors[side_of(link)] = Word(error);
    errors[0] || errors[1] ? module.write(error_key(node), errors)
                           : module.store.erase(error_key(node));
  }
}

void send_true_counts(Module& module) {
  for (; !module.inbox.done(); ++module.work)
    module.reply.put(true_count(module.store, module.inbox.get()));
}

// Calls f(passage, the lowest passage of its group), from the leaf up.
template <class F>
void for_each_passage(std::span<const Path> paths, const F& f) {
  for (const Path& path : paths) {
    for (size_t at = path.size(), lowest = at - 1; at-- > 0;) {
      if (path[at].group != path[lowest].group) lowest = at;
      f(path[at], path[lowest]);
    }
  }
}

}  // namespace

std::vector<Handle> move_counters(Memory& memory, const Shape& shape, Replicas& replicas,
                                  Counters counters, std::span<const Path> paths, bool inserting) {
  const auto count_of = [&](Word link) -> uint64_t& {
    return replicas.inner(link & kHandleBits).link(shape, side_of(link)).count;
  };
  const auto link_of = [](Passage passage) { return passage.node | (passage.side ? kRight : 0); };
  std::vector<Handle> moved;
  const auto set_count = [&](Word link, uint64_t count) {
    const uint64_t before = std::exchange(count_of(link), count);
    uint64_t& rebuild_delay = replicas.inner(link & kHandleBits).rebuild_delay;
    rebuild_delay -= std::min(rebuild_delay, std::max(before, count) - std::min(before, count));
    moved.push_back(link & kHandleBits);
  };

  std::vector<Handle> wanted;
  for_each_passage(paths, [&](Passage passage, Passage lowest) {
    if (lowest.heads || passage.outside) wanted.push_back(passage.node);
    memory.add_cpu_work(1);
  });
  replicas.fetch(wanted);
  struct Change {
    uint64_t exact = 0;
    uint64_t approximate = 0;
  };
  std::map<Word, Change> changes;
  for_each_passage(paths, [&](Passage passage, Passage lowest) {
    Change& change = changes[link_of(passage)];
    ++change.exact;
    if (lowest.heads) change.approximate += counters.step(count_of(link_of(lowest)));
  });

  Mail mail = memory.mail();
  const int64_t sign = inserting ? 1 : -1;
  for (auto [link, change] : changes) {
    if (change.approximate > 0) {
      if (!inserting) change.approximate = std::min(change.approximate, count_of(link));
      set_count(link, count_of(link) + uint64_t(sign) * change.approximate);
    }
    // An error that stays the same can outgrow the tolerance only while the count falls.
    if (counters.beta_over_log_n == 0 || (inserting && change.exact == change.approximate))
      continue;
    mail[master_of(link)].put(link, sign * int64_t(change.exact),
                              sign * int64_t(change.approximate));
  }
  const Message corrections = joined(memory.round(note_errors, mail));
  wanted.clear();
  for (size_t at = 0; at < corrections.size(); at += 2)
    wanted.push_back(corrections[at] & kHandleBits);
  replicas.fetch(wanted);
  for (size_t at = 0; at < corrections.size(); at += 2)
    set_count(corrections[at], corrections[at + 1]);
  sort_unique(moved);
  return moved;
}

std::vector<uint64_t> exact_counts(Memory& memory, std::span<const Word> links) {
  std::unordered_map<Word, uint64_t> known;
  Mail mail = memory.mail();
  for (const Word link : links) {
    if (known.try_emplace(link).second) mail[master_of(link)].put(link);
  }
  const Mail replies = memory.round(send_true_counts, mail);
  for (size_t module = 0; module < mail.size(); ++module) {
    for (size_t at = 0; at < mail[module].size(); ++at)
      known[mail[module][at]] = replies[module][at];
  }
  std::vector<uint64_t> counts;
  for (const Word link : links) counts.push_back(known[link]);
  memory.add_cpu_work(links.size());
  return counts;
}

}  // namespace pkd::pim
