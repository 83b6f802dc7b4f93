// Constants that the benchmarks vary to show why they are what they are. Nothing else sets them.
#pragma once

#include <cstddef>

namespace pkd {

struct Knobs {
  size_t sieve_levels = 8;         // the most that one round of construction builds
  size_t samples_per_bucket = 32;  // the Pkd-tree paper's sigma; 0 takes exact medians
  size_t node_queues = 2;          // of a cooperative search, besides the low-priority one
  size_t scan_size = 8192;         // a subtree this small is one thread's job there
};

inline Knobs knobs;

}  // namespace pkd
