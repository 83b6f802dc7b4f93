// What calls on a machine have cost, phase by phase.
#pragma once

#include <cstdint>
#include <deque>
#include <string_view>
#include <vector>

#include "base/progress.hpp"

namespace pkd::pim {

struct Cost {
  std::string_view phase;
  std::vector<uint64_t> module_words;
  std::vector<uint64_t> module_work;
  uint64_t rounds = 0;
  uint64_t communication_time = 0;
  uint64_t pim_time = 0;
  uint64_t cpu_work = 0;
  uint64_t broadcast_words = 0;
  uint64_t host_words = 0;  // a peak, not a sum
};

// In the order in which the phases first ran.
using Costs = std::deque<Cost>;

class Ledger {
 public:
  explicit Ledger(size_t modules) : modules_(modules) {}

  // A call's costs replace last() only at settle(), which its first phase calls. So one that is
  // refused before then can be abandoned, and leaves no trace.
  void start_call();
  void abandon_call() { is_starting_ = false; }
  void settle();
  [[nodiscard]] const Costs& last() const { return last_; }
  [[nodiscard]] const Costs& earlier() const { return earlier_; }
  // Of the phase that is running.
  Cost& now() const { return *now_; }

 private:
  friend class Phase;

  Cost& entry(Costs& costs, std::string_view phase) const;

  size_t modules_;
  Costs earlier_;
  Costs last_;
  Cost* now_ = nullptr;
  bool is_starting_ = false;
};

// Names what the machine does while this lives, unless an outer one already has. Every cost arises
// under one.
class Phase {
 public:
  // `name` is a literal.
  Phase(Ledger& ledger, std::string_view name);
  Phase(const Phase&) = delete;
  ~Phase();

 private:
  Ledger& ledger_;
  bool outermost_;
  ProgressPhase progress_;
};

}  // namespace pkd::pim
