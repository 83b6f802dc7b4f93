// What the operating system lets this process use. SIZE_MAX stands for no known limit.
#pragma once

#include <cstddef>
#include <cstdint>

namespace pkd {

// The cgroup CPU quota, in whole CPUs rounded up. Read once.
size_t cpu_quota();

// The most bytes that could be allocated and touched now, with swapping. It does not count what
// other processes hold of the host's memory, since Linux reports some caches, such as ZFS's, as
// used though it would drop them.
size_t available_memory();

// The bytes that are certainly unused. This errs low, so it suits only memory that is optional.
size_t unused_memory();

// Whether RLIMIT_AS or RLIMIT_DATA is set.
bool has_size_limit();

// The bytes that those two leave. They count what is mapped, whether or not it is touched.
struct RoomToMap {
  size_t addresses = SIZE_MAX;
  size_t writable = SIZE_MAX;
};
RoomToMap room_to_map();

}  // namespace pkd
