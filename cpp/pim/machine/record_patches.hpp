// One round of changes to the modules' records.
#pragma once

#include "pim/machine/transport.hpp"

namespace pkd::pim {

class Patches {
 public:
  static constexpr size_t kEveryModule = SIZE_MAX;  // these are applied before a module's own

  explicit Patches(Memory& memory) : memory_(memory), mail_(memory.mail()) {}

  void put(size_t module, Word key, WordSpan record);
  void erase(size_t module, Word key);
  // Sends only the words that differ. The records have one length.
  void patch(size_t module, Word key, WordSpan before, WordSpan after);
  void send();

 private:
  Message& to(size_t module) { return module == kEveryModule ? broadcast_ : mail_[module]; }

  Memory& memory_;
  Mail mail_;
  Message broadcast_;
};

}  // namespace pkd::pim
