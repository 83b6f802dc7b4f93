#pragma once

#include "search/leaf_scan.hpp"

namespace pkd {

// A borrowed collector of any type, for searches whose leaves cost far more than a call through a
// pointer. They are then compiled once.
class AnyCollector {
 public:
  template <class Collector>
  static AnyCollector of(Collector& collector) {
    const Take taker = [](void* held, Block& block) {
      static_cast<Collector*>(held)->take(block);
      return static_cast<Collector*>(held)->bound();
    };
    Wanted chooser = nullptr;
    if constexpr (requires(const Id* ids) { collector.wanted(ids, 1); }) {
      chooser = [](void* held, const Id* ids, size_t count) {
        return static_cast<Collector*>(held)->wanted(ids, count);
      };
    }
    return {&collector, collector.bound(), collector.needs(), taker, chooser};
  }

  [[nodiscard]] double bound() const { return bound_; }
  [[nodiscard]] Needs needs() const { return needs_; }
  [[nodiscard]] uint64_t wanted(const Id* ids, size_t count) const {
    return wanted_ ? wanted_(collector_, ids, count) : ~uint64_t{0};
  }
  void take(Block& block) {
    if (block.near) bound_ = take_(collector_, block);
  }

 private:
  using Take = double (*)(void*, Block&);  // returns the new bound
  using Wanted = uint64_t (*)(void*, const Id*, size_t);

  AnyCollector(void* collector, double bound, Needs needs, Take taker, Wanted chooser)
      : collector_(collector), bound_(bound), needs_(needs), take_(taker), wanted_(chooser) {}

  void* collector_;
  double bound_;
  Needs needs_;
  Take take_;
  Wanted wanted_;
};

}  // namespace pkd
