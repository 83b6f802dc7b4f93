#include "pim/kdtree/leaf_search.hpp"

#include "base/random.hpp"
#include "pim/kdtree/push_pull.hpp"

namespace pkd::pim {
namespace {

// Descends for as long as the nodes are in this module's memory.
template <bool Track>
void descend(Module& module) {
  if (!PushPull::serve_pulls(module)) return;
  const Shape& shape = Shape::of(module.store);
  const Counters counters{Track ? module.inbox.get<double>() : 0};
  while (!module.inbox.done()) {
    Handle handle = module.inbox.get();
    const double* point = module.inbox.get_all<double>(shape.dims).data();
    Random coins(Track ? module.inbox.get() ^ handle : 0);
    for (WordSpan record; !is_leaf(handle) && (record = module.store.find(handle)).data();
         ++module.work) {
      const size_t side = Inner::in(record).side_of(point);
      const Link& link = Inner::in(record).link(shape, side);
      if constexpr (Track) {
        module.reply.put(Passage{handle & kHandleBits, Inner::in(record).group & 15U, side != 0,
                                 coins.below(counters.step(link.count)) == 0,
                                 !contains(link.box(shape.dims), {point, point}, shape.dims),
                                 true});
      }
      handle = link.node;
    }
    module.reply.put(handle);
  }
}

}  // namespace

std::vector<Handle> leaf_search(Memory& memory, WordSpan shape, const Anchor& anchor,
                                Rows<double> rows, Tracking* tracking) {
  const Phase phase = memory.phase("leaf search");
  if (tracking) tracking->paths.resize(rows.size);
  std::vector<Handle> leaves(rows.size, anchor.root);
  Tasks tasks;
  for (size_t row = 0; row < rows.size && !is_leaf(anchor.root); ++row) {
    tasks.push_back({row, anchor.root | (anchor.root_everywhere ? kAnywhere : 0)});
  }
  Message constants;
  if (tracking) constants.put(tracking->counters.beta_over_log_n);
  PushPull search(memory, shape, anchor.size, tracking ? descend<true> : descend<false>, constants);
  while (!tasks.empty()) {
    search.step(
        std::exchange(tasks, {}),
        [&](const Task& task, Message& inbox) {
          inbox.put(task.node & kHandleBits);
          inbox.put_all(rows[task.query], rows.dims);
          if (tracking) inbox.put(mix(tracking->seed + task.query));
        },
        [&](const Task& task, Reader& reply) {
          Word word = reply.get();
          for (; std::bit_cast<Passage>(word).passed; word = reply.get())
            tracking->paths[task.query].push_back(std::bit_cast<Passage>(word));
          leaves[task.query] = word;
          if (!is_leaf(word)) tasks.push_back({task.query, word});
        });
  }
  return leaves;
}

}  // namespace pkd::pim
