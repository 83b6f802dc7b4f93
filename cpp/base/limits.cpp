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

// The names that one version of cgroups has for a group's memory.
struct MemoryFiles {
  const char* limit;
  const char* usage;
  const char* prefix;  // of the lines of memory.stat that count the groups below too
};

// What a group could still allocate, or SIZE_MAX if it has no limit. Cached files count as free,
// since the kernel drops them before it kills a process. Where a sandbox hides the group's usage,
// this process's `resident` bytes are all that is known.
size_t room_in_group(const std::string& folder, MemoryFiles files, size_t resident) {
  const size_t limit = number_after(read_file(folder + files.limit));
  if (limit == 0 || limit >= size_t{1} << 62) return SIZE_MAX;
  const std::string statistics = "\n" + read_file(folder + "/memory.stat");
  size_t used = number_after(read_file(folder + files.usage));
  for (const char* name : {"active_file ", "inactive_file ", "slab_reclaimable "})
    used -= std::min(used, number_after(statistics, std::string("\n") + files.prefix + name));
  return limit - std::min(limit, std::max(used, resident));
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

}  // namespace

size_t cpu_quota() { return kQuota; }

size_t available_memory() {
  size_t bytes = SIZE_MAX;
  const auto apply = [&](size_t limit, size_t used) {
    if (limit) bytes = std::min(bytes, limit - std::min(limit, used));
  };
  const std::string system = read_file("/proc/meminfo");
  if (const size_t free = number_after(system, "MemAvailable:")) {
    apply(1024 * (free + number_after(system, "SwapFree:")), 0);
  }
  const std::string process = read_file("/proc/self/status");
  const size_t resident = 1024 * number_after(process, "RssAnon:");
  for (const std::string& folder : *kUnified)
    bytes =
        std::min(bytes, room_in_group(folder, {"/memory.max", "/memory.current", ""}, resident));
  for (const std::string& folder : *kLegacy)
    bytes = std::min(
        bytes, room_in_group(folder, {"/memory.limit_in_bytes", "/memory.usage_in_bytes", "total_"},
                             resident));
  if (rlimit cap{}; getrlimit(RLIMIT_AS, &cap) == 0 && cap.rlim_cur != RLIM_INFINITY) {
    apply(cap.rlim_cur, 1024 * number_after(process, "VmSize:"));
  }
  return bytes;
}
#else
size_t cpu_quota() { return SIZE_MAX; }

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
