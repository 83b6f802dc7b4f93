#include "pim/kdtree/push_pull.hpp"

#include <unordered_map>

namespace pkd::pim {

PushPull::PushPull(Memory& memory, WordSpan shape, Program program, Message constants)
    : memory_(memory), program_(program), constants_(std::move(constants)) {
  pulled_.put(Shape::kKey, shape);
}

bool PushPull::serve_pulls(Module& module) {
  for (const Handle handle : module.inbox.get_all(module.inbox.get())) {
    const WordSpan record = module.store.find(handle);
    module.reply.put(record.size());
    module.reply.put_all(record.data(), record.size());
    ++module.work;
  }
  return !module.inbox.done();
}

void PushPull::step(const std::vector<Task>& tasks, FunctionRef<void(const Task&, Message&)> ask,
                    FunctionRef<void(const Task&, Reader&)> hear) {
  const size_t modules = memory_.modules();
  const size_t host = modules;
  // Lemma 3.8: the fan-out times the height of Group 1.
  const size_t threshold = 2 * size_t(std::bit_width(std::max<size_t>(modules - 1, 1)));
  std::unordered_map<Handle, size_t> demand;
  Mail pulls = memory_.mail();
  for (const Task& task : tasks) {
    if (!memory_.config().push_pull || task.node & kAnywhere) continue;
    if (++demand[task.node] == threshold + 1 && !pulled_.find(task.node).data())
      pulls[master_of(task.node)].put(task.node);
  }

  std::vector<std::vector<const Task*>> routed(modules + 1);
  for (const Task& task : tasks) {
    size_t place = master_of(task.node);
    if (task.node & kAnywhere) {
      place = next_module_++ % modules;
    } else if (memory_.config().push_pull &&
               (demand[task.node] > threshold || pulled_.find(task.node).data())) {
      place = host;
    }
    routed[place].push_back(&task);
  }
  const auto write_inbox = [&](size_t place, const Message& wanted) {
    Message inbox;
    if (wanted.empty() && routed[place].empty()) return inbox;
    inbox.put(wanted.size());
    inbox.put_all(wanted.data(), wanted.size());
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
    for (const Handle handle : pulls[module]) pulled_.put(handle, reply.get_all(reply.get()));
    for (const Task* task : routed[module]) hear(*task, reply);
  }
  if (host_inbox.empty()) return;
  const Message answers = memory_.run_on_host(program_, pulled_, host_inbox);
  Reader reply(answers);
  for (const Task* task : routed[host]) hear(*task, reply);
}

}  // namespace pkd::pim
