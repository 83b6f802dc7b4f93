#include "pim/machine/record_patches.hpp"

#include <algorithm>

namespace pkd::pim {
namespace {

// A write is a header, a key and `length` words.
struct Header {
  enum Kind : uint8_t { kPut, kErase, kPatch, kShort };
  Word kind : 2;
  Word length : 38;
  Word offset : 24;
};

// Or, for the commonest write, a counter, it is this and one word.
struct ShortHeader {
  Word kind : 2;
  Word offset : 6;
  Word key : 56;
};

void apply_patches(Module& module) {
  std::vector<Word> patched;
  for (Reader* in : {&module.broadcast, &module.inbox}) {
    for (; !in->done(); ++module.work) {
      const auto header = in->get<Header>();
      const auto brief = std::bit_cast<ShortHeader>(header);
      const bool is_short = header.kind == Header::kShort;
      const Word key = is_short ? brief.key : in->get();
      const WordSpan words = in->get_all(is_short ? 1 : header.length);
      module.work += words.size();
      if (header.kind == Header::kPut) {
        module.store.put(key, words);
      } else if (header.kind == Header::kErase) {
        module.store.erase(key);
      } else {
        const WordSpan record = module.store.find(key);
        patched.assign(record.begin(), record.end());
        std::ranges::copy(words, patched.data() + (is_short ? brief.offset : header.offset));
        module.store.put(key, patched);
      }
    }
  }
}

void add(Message& message, Header::Kind kind, Word key, WordSpan words, size_t offset = 0) {
  if (kind == Header::kPatch && words.size() == 1 && offset < 64 && key >> 56 == 0)
    return message.put(Header::kShort | offset << 2 | key << 8, words[0]);
  message.put(kind | words.size() << 2 | offset << 40, key);
  message.put_all(words.data(), words.size());
}

}  // namespace

void Patches::put(size_t module, Word key, WordSpan record) {
  add(to(module), Header::kPut, key, record);
}

void Patches::erase(size_t module, Word key) { add(to(module), Header::kErase, key, {}); }

void Patches::patch(size_t module, Word key, WordSpan before, WordSpan after) {
  for (size_t begin = 0; begin < after.size(); ++begin) {
    if (before[begin] == after[begin]) continue;
    size_t end = begin + 1;
    // A gap of two words or fewer costs no more than a second header and key.
    for (size_t at = end; at < after.size() && at <= end + 2; ++at)
      end = before[at] != after[at] ? at + 1 : end;
    add(to(module), Header::kPatch, key, after.subspan(begin, end - begin), begin);
    begin = end;
  }
}

void Patches::send() { memory_.round(apply_patches, mail_, broadcast_); }

}  // namespace pkd::pim
