#include "pim/machine/components.hpp"

#include <numeric>

#include "base/random.hpp"

namespace pkd::pim {
namespace {

std::vector<Edge> read_edges(Reader& reader) {
  std::vector<Edge> edges;
  while (!reader.done()) {
    const WordSpan ends = reader.get_all(2);
    edges.emplace_back(ends[0], ends[1]);
  }
  return edges;
}

void make_distinct(std::vector<Edge>& edges, Module& module) {
  sort_and_charge(edges, module.work);
  edges.erase(std::unique(edges.begin(), edges.end()), edges.end());
}

void send(std::vector<Edge> edges, Module& module) {
  make_distinct(edges, module);
  for (const auto& [from, to] : edges) module.reply.put(from, to);
}

// A vertex whose coin shows tails joins a neighbour whose coin shows heads. The reply is those
// joins, then each edge turned round, with this end under its new name.
void hook(Module& module) {
  const Word seed = module.inbox.get();
  const auto heads = [&](Word vertex) { return mix(seed + vertex) & 1; };
  std::vector<Edge> edges = read_edges(module.inbox);
  make_distinct(edges, module);
  module.reply.put(Word{0});
  for (auto begin = edges.begin(), end = begin; begin != edges.end(); begin = end) {
    const Word vertex = begin->first;
    Word name = vertex;
    for (; end != edges.end() && end->first == vertex; ++end, ++module.work) {
      if (name == vertex && !heads(vertex) && heads(end->second)) name = end->second;
    }
    for (Edge& edge : std::span(begin, end)) edge = {edge.second, name};
    if (name == vertex) continue;
    module.write(vertex + 1, {&name, 1});
    module.reply.put(vertex, name);
    module.reply[0] += 2;
  }
  send(std::move(edges), module);
}

// Gives the other end its new name, and drops the edges that have become loops.
void rename(Module& module) {
  module.inbox.get();
  std::vector<Edge> edges = read_edges(module.inbox);
  for (Edge& edge : edges) {
    if (const WordSpan name = module.store.find(edge.first + 1); name.data()) edge.first = name[0];
    ++module.work;
  }
  std::erase_if(edges, [](const Edge& edge) { return edge.first == edge.second; });
  module.reply.put(Word{0});
  send(std::move(edges), module);
}

}  // namespace

std::vector<size_t> connected_components(const std::shared_ptr<Machine>& machine, size_t n,
                                         std::span<const Edge> edges, Workers workers) {
  Memory memory(machine);
  memory.workers = workers;
  const Phase phase = memory.phase("connected components");
  Mail mail = memory.mail();
  Word seed = mix(memory.config().seed);
  size_t waiting = 0;
  const auto forward = [&](Word from, Word to) {
    Message& inbox = mail[memory.module_of(from + 1)];
    if (inbox.empty()) inbox.put(seed);
    inbox.put(from, to);
    ++waiting;
  };
  for (const auto& [from, to] : edges) {
    forward(from, to);
    forward(to, from);
  }
  Message joins;
  for (bool hooking = true; waiting > 0; hooking = !hooking) {
    memory.add_cpu_work(std::exchange(waiting, 0));
    seed = mix(seed + 1);
    for (const Message& message :
         memory.round(hooking ? hook : rename, std::exchange(mail, memory.mail()))) {
      if (message.empty()) continue;
      Reader reply(message);
      const WordSpan joined = reply.get_all(reply.get());
      joins.put_all(joined.data(), joined.size());
      for (const auto& [from, to] : read_edges(reply)) forward(from, to);
    }
  }
  std::vector<size_t> names(n);
  std::iota(names.begin(), names.end(), 0);
  for (size_t at = joins.size(); at > 0; at -= 2) names[joins[at - 2]] = names[joins[at - 1]];
  memory.add_cpu_work(n);
  return names;
}

}  // namespace pkd::pim
