#include "pim/kdtree/push_pull.hpp"

#include <functional>
#include <map>
#include <unordered_map>

namespace pkd::pim {

PushPull::PushPull(Memory& memory, WordSpan shape, size_t points, Program program,
                   Message constants, size_t heavy_ids)
    : memory_(memory),
      shape_(shape),
      points_(points),
      heavy_ids_(heavy_ids),
      program_(program),
      constants_(std::move(constants)) {
  forget_pulled();
}

void PushPull::forget_pulled() {
  pulled_ = {};
  pulled_.put(Shape::kKey, shape_);
  pulled_words_ = 0;
}

bool PushPull::serve_pulls(Module& module) {
  const WordSpan handles = module.inbox.get_all(module.inbox.get());
  const size_t heavy_ids = handles.empty() ? 0 : module.inbox.get();
  for (const Handle handle : handles) {
    WordSpan record = module.store.find(handle & kHandleBits);
    if (is_leaf(handle) && !(handle & kWhole))
      record = record.first(LeafRecord::in(record).words(Shape::of(module.store).dims, heavy_ids));
    module.reply.put(record.size());
    module.reply.put_all(record.data(), record.size());
    ++module.work;
  }
  return !module.inbox.done();
}

size_t PushPull::most_words(Handle handle) const {
  const Shape& shape = Shape::of(pulled_);
  if (!is_leaf(handle)) return Inner::words(shape);
  return 2 + std::max(shape.leaf_size * (shape.dims + 1), shape.dims + heavy_ids_);
}

// The nodes that would unbalance the round, most wanted first.
PushPull::Demand PushPull::hot_nodes(const Tasks& tasks) const {
  const Config& config = memory_.config();
  std::unordered_map<Handle, size_t> counts;
  for (const Task& task : tasks) {
    if (task.node <= kHandleBits) ++counts[task.node];
  }
  Demand demand;
  std::vector<size_t> loads(config.modules);
  size_t pushed = tasks.size();
  for (const auto& [handle, count] : counts) {
    if (count > 1) demand.emplace_back(count, handle);
    pulled_.find(handle).data() ? pushed -= count : loads[master_of(handle)] += count;
  }
  std::ranges::sort(demand, std::greater{});
  // Lemma 3.8: the fan-out times the height of Group 1. A leaf stands for as many nodes as it may
  // have points. And loads below 1 / log P of a module's share are balanced by hashing.
  const double log_p = std::max(1.0, std::ceil(std::log2(double(config.modules))));
  const double fanout = double(config.chunk) + 1;
  const double least = fanout * std::max(1.0, log_p / std::log2(fanout));
  const double harmless = double(tasks.size()) / (double(config.modules) * log_p);
  const auto is_hot = [&](size_t count, Handle handle) {
    const auto nodes = double(is_leaf(handle) ? Shape::of(pulled_).leaf_size : 1);
    if (double(count) > std::max(least * nodes, harmless)) return true;
    // In a small tree, uniform queries load the modules unevenly too. They stay on the modules.
    const double even =
        double(tasks.size()) * double(Shape::of(pulled_).leaf_size) / double(points_ + 1);
    if (double(count) <= 2 * even) return false;
    // A module may have twice the mean load, and what chance adds to a small one. A pull must also
    // save more words than it costs.
    constexpr size_t kWordsPerTask = 20;  // about, with its reply
    const double most_load = 2 * double(pushed) / double(config.modules) + least / 2;
    return double(loads[master_of(handle)]) > most_load &&
           count * kWordsPerTask > most_words(handle);
  };
  // Each pull lowers the mean load, which can leave other modules too far above it.
  Demand hot;
  for (size_t before = SIZE_MAX; std::exchange(before, pushed) != pushed;) {
    std::erase_if(demand, [&](const auto& node) {
      const auto [count, handle] = node;
      if (!is_hot(count, handle)) return false;
      hot.push_back(node);
      const size_t relief = pulled_.find(handle).data() ? 0 : count;
      loads[master_of(handle)] -= relief;
      pushed -= relief;
      return true;
    });
  }
  std::ranges::sort(hot, std::greater{});
  return hot;
}

// The hot nodes, as far as the host has room.
std::vector<Handle> PushPull::choose_pulls(const Tasks& tasks) {
  const Config& config = memory_.config();
  if (!config.push_pull) return {};
  const Demand hot = hot_nodes(tasks);
  size_t words = pulled_words_;
  for (const auto& [count, handle] : hot)
    words += pulled_.find(handle).data() ? 0 : most_words(handle);
  if (words > config.host_words) forget_pulled();
  std::vector<Handle> pulls;
  words = pulled_words_;
  for (const auto& [count, handle] : hot) {
    if (pulled_.find(handle).data() || words + most_words(handle) > config.host_words) continue;
    words += most_words(handle);
    pulls.push_back(handle);
  }
  for (const Word leaf : choose_whole_leaves(tasks, words)) pulls.push_back(leaf);
  return pulls;
}

// The heavy leaves that several tasks would list, as far as they fit beside so many words.
std::vector<Word> PushPull::choose_whole_leaves(const Tasks& tasks, size_t words) const {
  std::map<Word, size_t> counts;
  for (const Task& task : tasks) {
    if (task.node & kWhole) ++counts[task.node];
  }
  std::vector<Word> leaves;
  for (const auto& [leaf, count] : counts) {
    const WordSpan start = pulled_.find(leaf & kHandleBits);
    if (count < 2 || !start.data()) continue;
    const size_t more = LeafRecord::in(start).words(Shape::of(pulled_).dims);
    if (words + more > memory_.config().host_words) continue;
    words += more;
    leaves.push_back(leaf);
  }
  return leaves;
}

void PushPull::step(const Tasks& tasks, FunctionRef<void(const Task&, Message&)> ask,
                    FunctionRef<void(const Task&, Reader&)> hear) {
  const size_t modules = memory_.modules();
  const size_t host = modules;
  Mail pulls = memory_.mail();
  for (const Handle handle : choose_pulls(tasks)) {
    pulls[master_of(handle)].put(handle);
    pulled_.put(handle, {});  // so that its tasks go to the host
  }

  std::vector<CheckedVector<const Task*>> routed(modules + 1);
  for (const Task& task : tasks) {
    const size_t place = task.node & kAnywhere            ? next_module_++ % modules
                         : pulled_.find(task.node).data() ? host
                                                          : master_of(task.node);
    routed[place].push_back(&task);
  }
  const auto write_inbox = [&](size_t place, const Message& wanted) {
    Message inbox;
    if (wanted.empty() && routed[place].empty()) return inbox;
    inbox.put(wanted.size());
    inbox.put_all(wanted.data(), wanted.size());
    if (!wanted.empty()) inbox.put(heavy_ids_);
    if (!routed[place].empty()) inbox.put_all(constants_.data(), constants_.size());
    Interrupt::check();
    for (const Task* task : routed[place]) ask(*task, inbox);
    return inbox;
  };
  Mail mail = memory_.mail();
  for (size_t module = 0; module < modules; ++module)
    mail[module] = write_inbox(module, pulls[module]);
  const Message host_inbox = write_inbox(host, {});
  memory_.add_cpu_work(tasks.size());

  const Mail replies = memory_.round(program_, std::exchange(mail, {}));
  for (size_t module = 0; module < modules; ++module) {
    Interrupt::check();
    Reader reply(replies[module]);
    for (const Handle handle : pulls[module]) {
      const WordSpan record = reply.get_all(reply.get());
      pulled_.put(handle & kHandleBits, record);
      pulled_words_ += record.size();
    }
    for (const Task* task : routed[module]) hear(*task, reply);
  }
  memory_.note_held(pulled_words_);
  if (host_inbox.empty()) return;
  const Message answers = memory_.run_on_host(program_, pulled_, host_inbox);
  Reader reply(answers);
  for (const Task* task : routed[host]) hear(*task, reply);
}

}  // namespace pkd::pim
