#include "pim/machine/transport.hpp"

#include <new>
#include <typeinfo>

#include "base/random.hpp"

namespace pkd::pim {
namespace {

struct ShortOfMemory : std::bad_alloc {
  [[nodiscard]] const char* what() const noexcept override {
    return "the simulation needs more memory than is available";
  }
};

// An ordinary container's bad_alloc says nothing but its own name.
void explaining_shortage(FunctionRef<void()> work) {
  try {
    work();
  } catch (const std::bad_alloc& error) {
    if (typeid(error) == typeid(std::bad_alloc)) throw ShortOfMemory();
    throw;
  }
}

}  // namespace

ModuleOverflow::ModuleOverflow(size_t module, const char* memory, size_t needed_words,
                               size_t held_words)
    : message_("PIM module " + std::to_string(module) + " would overfill its " + memory + " by " +
               std::to_string(8 * (needed_words - held_words)) + " bytes: it needs " +
               std::to_string(8 * needed_words) + " and has " + std::to_string(8 * held_words)) {}

Machine::Machine(const Config& settings)
    : config(settings), ledger(settings.modules), words_stored(settings.modules) {}

Memory::Memory(std::shared_ptr<Machine> machine)
    : machine_(std::move(machine)), stores_(config().modules), reported_(config().modules) {}

Memory::~Memory() {
  for (size_t module = 0; module < modules(); ++module)
    machine_->words_stored[module] -= reported_[module];
}

size_t Memory::module_of(Word key) const { return mix(key + mix(config().seed + 1)) % modules(); }

Mail Memory::round(Program program, const Mail& mail, const Message& broadcast) {
  constexpr size_t kLeastBuffer = 128;  // words that the host can always buffer for each module
  size_t sent = broadcast.size() * modules();
  for (const Message& message : mail) sent += message.size();
  Interrupt::check();
  Mail replies(modules());
  if (sent == 0) return replies;

  constexpr size_t kWordsPerThread = 2048;  // their tasks repay waking one
  std::vector<uint64_t> work(modules());
  parallel_for(modules(), workers.threads(sent, kWordsPerThread),
               [&](size_t index, size_t /*thread*/) {
                 if (mail[index].empty() && broadcast.empty()) return;
                 Module module{stores_[index], broadcast, mail[index], replies[index], common_};
                 program(module);
                 work[index] = module.work;
               });

  Cost& total = machine_->ledger.now();
  uint64_t most_words = 0;
  size_t through_host = broadcast.size();
  for (size_t module = 0; module < modules(); ++module) {
    const uint64_t words = broadcast.size() + mail[module].size() + replies[module].size();
    total.module_words[module] += words;
    total.module_work[module] += work[module];
    through_host += words - broadcast.size();
    most_words = std::max(most_words, words);
    report_size(module);
  }
  total.rounds += ceil_div(through_host, std::max(config().host_words, kLeastBuffer * modules()));
  total.broadcast_words += broadcast.size() * modules();
  total.communication_time += most_words;
  total.pim_time += std::ranges::max(work);

  for (size_t module = 0; module < modules(); ++module) {
    const size_t stored = machine_->words_stored[module];
    if (stored > config().module_words)
      throw ModuleOverflow(module, "memory", stored, config().module_words);
  }
  return replies;
}

void Memory::load(Program program, const Mail& mail, Message common) {
  common_ = std::move(common);
  transact([&] { round(program, mail, common_); });
}

Message Memory::run_on_host(Program program, Store& store, const Message& inbox) {
  Message reply;
  Module host{store, {}, inbox, reply};
  program(host);
  add_cpu_work(host.work);
  return reply;
}

void Memory::transact(FunctionRef<void()> change) {
  try {
    explaining_shortage(change);
  } catch (...) {
    for (size_t module = 0; module < modules(); ++module) {
      stores_[module].roll_back();
      report_size(module);
    }
    throw;
  }
  for (Store& store : stores_) store.commit();
}

void Memory::report_size(size_t module) noexcept {
  const size_t words =
      stores_[module].words() + (common_.empty() ? 0 : common_.size() + Store::kRecordOverhead);
  const size_t before = std::exchange(reported_[module], words);
  if (words != before) machine_->words_stored[module] += words - before;
}

}  // namespace pkd::pim
