#pragma once

#include "search/leaf_scan.hpp"

namespace pkd {

// A borrowed collector of any type, for searches whose leaves cost far more than a call through a
// pointer. They are then compiled once.
class AnyCollector {
 public:
  template <class Collector>
  static AnyCollector of(Collector& collector) {
    return {&collector, collector.bound(), collector.needs(), [](void* held, Block& block) {
              static_cast<Collector*>(held)->take(block);
              return static_cast<Collector*>(held)->bound();
            }};
  }

  [[nodiscard]] double bound() const { return bound_; }
  [[nodiscard]] Needs needs() const { return needs_; }
  void take(Block& block) {
    if (block.near) bound_ = take_(collector_, block);
  }

 private:
  using Take = double (*)(void*, Block&);  // returns the new bound

  AnyCollector(void* collector, double bound, Needs needs, Take taker)
      : collector_(collector), bound_(bound), needs_(needs), take_(taker) {}

  void* collector_;
  double bound_;
  Needs needs_;
  Take take_;
};

}  // namespace pkd
