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
#ifndef _WIN32
#include <unistd.h>
#endif

namespace pkd {

#ifdef __linux__
namespace {

// The start of a small file, or nothing if it cannot be read.
std::string read_file(const std::string& path) {
  std::string text(8192, '\0');
  const std::unique_ptr<FILE, int (*)(FILE*)> file(std::fopen(path.c_str(), "re"), std::fclose);
  text.resize(file ? std::fread(text.data(), 1, text.size(), file.get()) : 0);
  return text;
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
  const std::string groups = read_file("/proc/self/cgroup");
  size_t at = groups.find(":" + controller + ":");
  if (at == std::string::npos) at = groups.find(":" + controller + ",");
  if (at == std::string::npos) return {};
  at = groups.find(':', at + 1) + 1;
  std::string path = groups.substr(at, groups.find('\n', at) - at);
  const std::string mount = "/sys/fs/cgroup/" + controller;
  std::vector<std::string> folders{mount};
  for (; path.size() > 1 && path[0] == '/'; path.resize(path.rfind('/'))) {
    folders.push_back(mount + path);
  }
  return folders;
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

}  // namespace

size_t cpu_quota() {
  static const size_t kQuota = read_cpu_quota();
  return kQuota;
}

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
  for (const std::string& folder : cgroup_folders("")) {
    apply(number_after(read_file(folder + "/memory.max")), resident);
  }
  for (const std::string& folder : cgroup_folders("memory")) {
    apply(number_after(read_file(folder + "/memory.limit_in_bytes")), resident);
  }
  if (rlimit cap{}; getrlimit(RLIMIT_AS, &cap) == 0 && cap.rlim_cur != RLIM_INFINITY) {
    apply(cap.rlim_cur, 1024 * number_after(process, "VmSize:"));
  }
  return bytes;
}
#else
size_t cpu_quota() { return SIZE_MAX; }

size_t available_memory() {
#ifdef _WIN32
  return SIZE_MAX;  // Windows does not overcommit: the allocation itself fails
#else
  return size_t(sysconf(_SC_PHYS_PAGES)) * size_t(sysconf(_SC_PAGESIZE));
#endif
}
#endif

}  // namespace pkd
