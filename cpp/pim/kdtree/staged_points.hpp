// Points that wait on the modules, because the host has no room for them. The host keeps only the
// addresses of their pieces.
#pragma once

#include "pim/kdtree/replicas.hpp"

namespace pkd::pim {

// The most points that the host rebuilds at once: it holds their old records and their new ones.
size_t most_points_held(const Memory& memory, const Shape& shape);

class StagedPoints {
 public:
  StagedPoints(Memory& memory, const Shape& shape, Anchor& anchor)
      : memory_(memory), shape_(shape), anchor_(anchor) {}

  [[nodiscard]] size_t size() const { return ends_.empty() ? 0 : ends_.back(); }

  // Adds tagged rows to a round that the caller then sends.
  void put(WordSpan rows, Patches& patches);
  // The same in rounds of its own.
  void put(WordSpan rows);
  // Fetches and removes whole pieces, of about `count` points or all that are left.
  Message take(size_t count);
  // Fetches copies of random points, as tagged rows.
  Message sample(size_t count) const;

 private:
  Memory& memory_;
  const Shape& shape_;
  Anchor& anchor_;
  std::vector<Handle> pieces_;
  std::vector<size_t> ends_;  // the points up to the end of each piece
};

}  // namespace pkd::pim
