// The PIM model: a host and P modules with private memory, which meet only in bulk-synchronous
// rounds. All communication is counted in one place, Memory::round, from the words that cross.
//
// The caller runs one call at a time on a machine.
#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string>

#include "base/parallel.hpp"
#include "pim/machine/ledger.hpp"
#include "pim/machine/module_memory.hpp"
#include "pim/machine/sort_costs.hpp"

namespace pkd::pim {

struct Config {
  size_t modules;
  size_t module_words;
  bool subtree;          // the baseline: one subtree a module, instead of each paper's own design
  size_t cached_groups;  // how many groups of the log-star decomposition are replicated
  bool push_pull;
  bool exact_counters;
  size_t chunk;       // how many nodes share a master
  size_t host_words;  // the paper's M
  uint64_t seed;
};

class ModuleOverflow : public std::bad_alloc {
 public:
  ModuleOverflow(size_t module, const char* memory, size_t needed_words, size_t held_words);
  [[nodiscard]] const char* what() const noexcept override { return message_.c_str(); }

 private:
  std::string message_;
};

class Machine {
 public:
  explicit Machine(const Config& settings);

  const Config config;
  Ledger ledger;
  // Atomic, since a structure may be dropped by another thread during a call.
  std::vector<std::atomic<size_t>> words_stored;
};

// All that a module's program can see.
struct Module {
  Store& store;
  Reader broadcast;
  Reader inbox;
  Message& reply;
  WordSpan common{};  // what Memory::load has left on every module
  uint64_t work = 0;  // records, boxes and points examined, comparisons, and words written

  void write(Word key, WordSpan record) {
    store.put(key, record);
    work += record.size();
  }

  // A program that may run for long calls this between its tasks.
  void allow_interrupt() const {
    constexpr size_t kLongProgram = 100'000;  // work; a shorter one ends before Ctrl-C is missed
    if (work > kLongProgram) Interrupt::check();
  }
};

// A plain function, so that it can capture nothing of the host's.
using Program = void (*)(Module&);

// One structure's records on every module of a machine.
class Memory {
 public:
  explicit Memory(std::shared_ptr<Machine> machine);
  Memory(const Memory&) = delete;
  ~Memory();

  [[nodiscard]] const Config& config() const { return machine_->config; }
  [[nodiscard]] size_t modules() const { return stores_.size(); }
  [[nodiscard]] Mail mail() const { return Mail(modules()); }
  [[nodiscard]] size_t module_of(Word key) const;

  // Runs the program on each module that has mail, and returns their replies. A broadcast reaches
  // every module and is counted once for each. Messages wait on the modules, so a host that has no
  // room for them all sends and collects them in several rounds (section 7 of the paper).
  Mail round(Program program, const Mail& mail, const Message& broadcast = {});
  // A structure's first round, whose broadcast stays on every module as Module::common. Each is
  // charged for a copy, but the copies never change, so the simulator keeps only one.
  void load(Program program, const Mail& mail, Message common);
  // Runs a program on the host, over records that it has pulled.
  Message run_on_host(Program program, Store& store, const Message& inbox);
  [[nodiscard]] Phase phase(std::string_view name) const { return {machine_->ledger, name}; }
  [[nodiscard]] uint64_t& cpu_work() const { return machine_->ledger.now().cpu_work; }
  void add_cpu_work(size_t work) const { cpu_work() += work; }
  // Says that the host now holds this many words of the modules' records.
  void note_held(size_t words) const {
    uint64_t& most = machine_->ledger.now().host_words;
    most = std::max<uint64_t>(most, words);
  }

  // Runs `change`; if that throws, every module is left as it was.
  void transact(FunctionRef<void()> change);

  // For checks and statistics only: it bypasses the transport, and is not counted.
  [[nodiscard]] const Store& inspect(size_t module) const { return stores_[module]; }

  Workers workers;  // the threads that stand in for the modules

 private:
  void report_size(size_t module) noexcept;

  std::shared_ptr<Machine> machine_;
  std::vector<Store> stores_;
  Message common_;
  std::vector<size_t> reported_;
};

// Where a module's share starts when n things are dealt out evenly.
inline size_t share_begin(size_t n, size_t modules, size_t module) { return n * module / modules; }

}  // namespace pkd::pim
