#include "base/limits.hpp"

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <string>
#include <vector>

#ifdef __linux__
#include <sys/resource.h>
#endif
#ifdef _WIN32
#ifndef NOMINMAX
#define NOMINMAX
#endif
#include <windows.h>
// Other sources are compiled in one file with this one, and use these two names.
#undef near
#undef far
#else
#include <unistd.h>
#endif

namespace pkd {

#ifdef __linux__
namespace {

// Nothing if it cannot be read.
std::string read_file(const std::string& path) {
  std::string text;
  const std::unique_ptr<FILE, int (*)(FILE*)> file(std::fopen(path.c_str(), "re"), std::fclose);
  char part[4096];
  while (const size_t got = file ? std::fread(part, 1, sizeof part, file.get()) : 0)
    text.append(part, got);
  return text;
}

std::vector<std::string> split(const std::string& text, char separator) {
  std::vector<std::string> parts(1);
  for (const char c : text) {
    if (c == separator) {
      parts.emplace_back();
    } else {
      parts.back() += c;
    }
  }
  return parts;
}

bool lists(const std::string& names, const std::string& name) {
  return ("," + names + ",").find("," + name + ",") != std::string::npos;
}

// The positive number after `label`; 0 for anything else ("max", -1, no such label).
size_t number_after(const std::string& text, const std::string& label = "") {
  const size_t at = text.find(label);
  if (at == std::string::npos) return 0;
  return size_t(std::max(0LL, std::strtoll(text.c_str() + at + label.size(), nullptr, 10)));
}

// The folders of this process's cgroup and its ancestors, any of which may hold the tightest
// limit. `controller` names a version 1 hierarchy; "" is version 2.
std::vector<std::string> cgroup_folders(const std::string& controller) {
  std::string own;
  for (const std::string& line : split(read_file("/proc/self/cgroup"), '\n')) {
    const std::vector<std::string> fields = split(line, ':');
    if (fields.size() >= 3 && lists(fields[1], controller))
      own = line.substr(fields[0].size() + fields[1].size() + 2);
  }
  std::vector<std::string> folders;
  // A mount shows the groups below its `root`.
  const auto add = [&](const std::string& root, const std::string& mount) {
    std::string path = root == "/" ? own : own.starts_with(root) ? own.substr(root.size()) : "";
    folders.push_back(mount);
    for (; path.size() > 1 && path[0] == '/'; path.resize(path.rfind('/')))
      folders.push_back(mount + path);
  };
  if (own.empty()) return folders;
  // Each line has the root fourth, then the mount point, and ends with the type, source and
  // options.
  for (const std::string& line : split(read_file("/proc/self/mountinfo"), '\n')) {
    const std::vector<std::string> fields = split(line, ' ');
    if (fields.size() < 10) continue;
    const std::string& type = fields.end()[-3];
    if (controller.empty() ? type == "cgroup2"
                           : type == "cgroup" && lists(fields.back(), controller))
      add(fields[3], fields[4]);
  }
  add("/", "/sys/fs/cgroup/" + controller);  // where a sandbox may have bound them
  return folders;
}

size_t left_of(size_t limit, size_t used) { return limit - std::min(limit, used); }

// The number in a cgroup's file, which may be 0; SIZE_MAX for "max", or if there is no such file.
size_t read_group_limit(const std::string& path) {
  constexpr size_t kNoLimit = size_t{1} << 62;  // version 1 writes a huge number for "max"
  const std::string text = read_file(path);
  const size_t limit = number_after(text);
  return text.starts_with('0') || (limit > 0 && limit < kNoLimit) ? limit : SIZE_MAX;
}

// The names that one version of cgroups has for one of a group's limits.
struct MemoryFiles {
  const char* limit;
  const char* usage;
  // Of the lines of memory.stat that count the groups below too; null if the usage has no caches.
  const char* prefix;
};

constexpr MemoryFiles kUnifiedMemory{"/memory.max", "/memory.current", ""};
constexpr MemoryFiles kUnifiedSwap{"/memory.swap.max", "/memory.swap.current", nullptr};
constexpr MemoryFiles kLegacyMemory{"/memory.limit_in_bytes", "/memory.usage_in_bytes", "total_"};
constexpr MemoryFiles kLegacyMemoryAndSwap{"/memory.memsw.limit_in_bytes",
                                           "/memory.memsw.usage_in_bytes", "total_"};

// What the tightest of these groups leaves, or SIZE_MAX if none has a limit. Cached files count as
// free, since the kernel drops them before it kills a process. Where a sandbox hides a group's
// usage, this process's `own` bytes are all that is known.
size_t room_in_groups(const std::vector<std::string>& folders, MemoryFiles files, size_t own) {
  size_t room = SIZE_MAX;
  for (const std::string& folder : folders) {
    const size_t limit = read_group_limit(folder + files.limit);
    if (limit == SIZE_MAX) continue;
    size_t used = number_after(read_file(folder + files.usage));
    if (files.prefix) {
      const std::string statistics = "\n" + read_file(folder + "/memory.stat");
      for (const char* name : {"active_file ", "inactive_file ", "slab_reclaimable "})
        used = left_of(used, number_after(statistics, std::string("\n") + files.prefix + name));
    }
    room = std::min(room, left_of(limit, std::max(used, own)));
  }
  return room;
}

// A line of /proc/meminfo or /proc/self/status, which count in KiB.
size_t bytes_after(const std::string& text, const char* label) {
  return 1024 * number_after(text, label);
}

// Linux takes a soft limit of 0 on data as none, and nothing runs under one on addresses.
size_t size_limit(decltype(RLIMIT_AS) resource) {
  rlimit limit{};
  const bool set = getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
  return set && limit.rlim_cur > 0 ? size_t(limit.rlim_cur) : SIZE_MAX;
}

RoomToMap room_to_map_given(const std::string& process) {
  return {left_of(size_limit(RLIMIT_AS), bytes_after(process, "VmSize:")),
          left_of(size_limit(RLIMIT_DATA), bytes_after(process, "VmData:"))};
}

size_t read_cpu_quota() {
  size_t cpus = SIZE_MAX;
  const auto apply = [&](size_t quota, size_t period) {
    if (quota && period) cpus = std::min(cpus, (quota + period - 1) / period);
  };
  for (const std::string& folder : cgroup_folders("")) {
    const std::string text = read_file(folder + "/cpu.max");
    apply(number_after(text), number_after(text, " "));
  }
  for (const std::string& folder : cgroup_folders("cpu")) {
    apply(number_after(read_file(folder + "/cpu.cfs_quota_us")),
          number_after(read_file(folder + "/cpu.cfs_period_us")));
  }
  return cpus;
}

// These are found when the library is loaded. A function's static would be made on first use, under
// a lock that a fork could copy while it is held. They are never freed: threads may outlive main().
const size_t kQuota = read_cpu_quota();
const auto* const kUnified = new auto(cgroup_folders(""));
const auto* const kLegacy = new auto(cgroup_folders("memory"));

// What the cgroups leave without swapping.
size_t memory_in_groups(size_t resident) {
  return std::min(room_in_groups(*kUnified, kUnifiedMemory, resident),
                  room_in_groups(*kLegacy, kLegacyMemory, resident));
}

}  // namespace

size_t cpu_quota() { return kQuota; }

size_t available_memory() {
  const std::string system = read_file("/proc/meminfo");
  const std::string process = read_file("/proc/self/status");
  const size_t resident = bytes_after(process, "RssAnon:");
  const size_t swapped = bytes_after(process, "VmSwap:");
  const RoomToMap room = room_to_map_given(process);
  size_t bytes = std::min(room.addresses, room.writable);
  if (const size_t total = bytes_after(system, "MemTotal:")) {
    const size_t own = resident + swapped + bytes_after(process, "RssShmem:");
    bytes = std::min(bytes, left_of(total + bytes_after(system, "SwapTotal:"), own));
  }
  // Version 2 limits swap by itself, and version 1 limits its sum with memory.
  if (const size_t memory = memory_in_groups(resident); memory != SIZE_MAX) {
    const size_t swap = std::min(bytes_after(system, "SwapFree:"),
                                 room_in_groups(*kUnified, kUnifiedSwap, swapped));
    bytes = std::min(
        {bytes, memory + swap, room_in_groups(*kLegacy, kLegacyMemoryAndSwap, resident + swapped)});
  }
  return bytes;
}

size_t unused_memory() {
  const size_t on_host = bytes_after(read_file("/proc/meminfo"), "MemAvailable:");
  return std::min(on_host ? on_host : SIZE_MAX,
                  memory_in_groups(bytes_after(read_file("/proc/self/status"), "RssAnon:")));
}

bool has_size_limit() {
  return size_limit(RLIMIT_AS) != SIZE_MAX || size_limit(RLIMIT_DATA) != SIZE_MAX;
}

RoomToMap room_to_map() { return room_to_map_given(read_file("/proc/self/status")); }
#else
size_t cpu_quota() { return SIZE_MAX; }
size_t unused_memory() { return available_memory(); }
bool has_size_limit() { return false; }
RoomToMap room_to_map() { return {}; }

size_t available_memory() {
#ifdef _WIN32
  // Windows would refuse the allocation itself, but perhaps only after hours of counting.
  MEMORYSTATUSEX status{};
  status.dwLength = sizeof status;
  return GlobalMemoryStatusEx(&status) ? size_t(status.ullAvailPageFile) : SIZE_MAX;
#else
  return size_t(sysconf(_SC_PHYS_PAGES)) * size_t(sysconf(_SC_PAGESIZE));
#endif
}
#endif

}  // namespace pkd
