// What crosses between the host and a module: 8-byte words, and nothing else.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "pim/machine/checked_memory.hpp"

namespace pkd::pim {

using Word = uint64_t;
using WordSpan = std::span<const Word>;

class Message : public CheckedVector<Word> {
 public:
  template <class... Values>
  void put(Values... values) {
    (push_back(std::bit_cast<Word>(values)), ...);
  }

  template <class T>
  void put_all(const T* values, size_t count) {
    static_assert(sizeof(T) == sizeof(Word));
    const auto* words = reinterpret_cast<const Word*>(values);
    insert(end(), words, words + count);
  }
};

class Reader {
 public:
  Reader(WordSpan words = {}) : words_(words) {}
  Reader(const Message& message) : words_(message) {}

  [[nodiscard]] bool done() const { return words_.empty(); }
  [[nodiscard]] size_t left() const { return words_.size(); }

  template <class T = Word>
  T get() {
    return *get_all<T>(1).data();
  }

  template <class T = Word>
  std::span<const T> get_all(size_t count) {
    static_assert(sizeof(T) == sizeof(Word));
    const std::span<const T> taken(reinterpret_cast<const T*>(words_.data()), count);
    words_ = words_.subspan(count);
    return taken;
  }

 private:
  WordSpan words_;
};

// One message for each module.
using Mail = std::vector<Message>;

inline std::vector<Reader> readers(const Mail& mail) { return {mail.begin(), mail.end()}; }

inline Message joined(const Mail& mail) {
  Message all;
  for (const Message& message : mail) all.put_all(message.data(), message.size());
  return all;
}

}  // namespace pkd::pim
