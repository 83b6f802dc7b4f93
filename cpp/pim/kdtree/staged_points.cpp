#include "pim/kdtree/staged_points.hpp"

#include "base/random.hpp"

namespace pkd::pim {
namespace {

void give_up_pieces(Module& module) {
  while (!module.inbox.done()) {
    const Handle piece = module.inbox.get();
    const WordSpan rows = module.store.find(piece);
    module.reply.put_all(rows.data(), rows.size());
    module.store.erase(piece);
    ++module.work;
  }
}

// Reads pairs of a piece and a place in it.
void send_rows(Module& module) {
  const size_t stride = Shape::of(module.store).dims + 1;
  for (; !module.inbox.done(); ++module.work) {
    const WordSpan rows = module.store.find(module.inbox.get());
    module.reply.put_all(&rows[stride * module.inbox.get()], stride);
  }
}

}  // namespace

// Half of the host is left for the nodes above those that it rebuilds.
size_t most_points_held(const Memory& memory, const Shape& shape) {
  return size_t(double(room_for_updates(shape, memory.config())) /
                (2 * 2 * words_per_point(shape)));
}

void StagedPoints::put(WordSpan rows, Patches& patches) {
  constexpr size_t kPiece = 16;  // points; the host's full load then spreads over all the modules
  const size_t stride = shape_.dims + 1;
  for (size_t at = 0; at < rows.size(); at += kPiece * stride) {
    const WordSpan piece = rows.subspan(at, std::min(kPiece * stride, rows.size() - at));
    const uint64_t serial = ++anchor_.serial;
    pieces_.push_back(make_handle(serial, serial % memory_.modules(), true));
    ends_.push_back(size() + piece.size() / stride);
    patches.put(master_of(pieces_.back()), pieces_.back(), piece);
  }
  memory_.add_cpu_work(rows.size() / stride);
}

void StagedPoints::put(WordSpan rows) {
  Patches patches(memory_);
  put(rows, patches);
  patches.send();
}

Message StagedPoints::take(size_t count) {
  Mail mail = memory_.mail();
  for (const size_t left = size() - std::min(size(), count); size() > left; ends_.pop_back()) {
    mail[master_of(pieces_.back())].put(pieces_.back());
    pieces_.pop_back();
  }
  return joined(memory_.round(give_up_pieces, mail));
}

Message StagedPoints::sample(size_t count) const {
  Mail mail = memory_.mail();
  Random random(mix(memory_.config().seed) + anchor_.serial);
  for (size_t i = 0; i < count; ++i) {
    const size_t row = random.below(size());
    const auto piece = size_t(std::ranges::upper_bound(ends_, row) - ends_.begin());
    mail[master_of(pieces_[piece])].put(pieces_[piece], row - (piece ? ends_[piece - 1] : 0));
  }
  memory_.add_cpu_work(count);
  return joined(memory_.round(send_rows, mail));
}

}  // namespace pkd::pim
