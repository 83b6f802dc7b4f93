// What the operating system lets this process use. SIZE_MAX stands for no known limit.
#pragma once

#include <cstddef>

namespace pkd {

// The cgroup CPU quota, in whole CPUs rounded up. Read once.
size_t cpu_quota();

// The bytes that could be allocated and touched now.
size_t available_memory();

}  // namespace pkd
