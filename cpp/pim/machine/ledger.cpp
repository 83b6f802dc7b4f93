#include "pim/machine/ledger.hpp"

#include <algorithm>
#include <stdexcept>

namespace pkd::pim {

Cost& Ledger::entry(Costs& costs, std::string_view phase) const {
  const auto found = std::ranges::find(costs, phase, &Cost::phase);
  if (found != costs.end()) return *found;
  const std::vector<uint64_t> zeros(modules_);
  costs.push_back({phase, zeros, zeros});
  return costs.back();
}

void Ledger::start_call() {
  if (now_) throw std::runtime_error("a signal handler cannot use a machine that is in a call");
  settle();
  is_starting_ = true;
}

void Ledger::settle() {
  if (!std::exchange(is_starting_, false)) return;
  for (; !last_.empty(); last_.pop_front()) {
    const Cost& cost = last_.front();
    Cost& sum = entry(earlier_, cost.phase);
    for (size_t module = 0; module < modules_; ++module) {
      sum.module_words[module] += cost.module_words[module];
      sum.module_work[module] += cost.module_work[module];
    }
    sum.rounds += cost.rounds;
    sum.communication_time += cost.communication_time;
    sum.pim_time += cost.pim_time;
    sum.cpu_work += cost.cpu_work;
    sum.broadcast_words += cost.broadcast_words;
    sum.host_words = std::max(sum.host_words, cost.host_words);
  }
}

Phase::Phase(Ledger& ledger, std::string_view name)
    : ledger_(ledger), outermost_(!ledger.now_), progress_(name) {
  ledger.settle();
  if (outermost_) ledger.now_ = &ledger.entry(ledger.last_, name);
}

Phase::~Phase() {
  if (outermost_) ledger_.now_ = nullptr;
}

}  // namespace pkd::pim
