#include "base/threads.hpp"

#include <algorithm>
#include <atomic>
#include <cctype>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <exception>
#include <mutex>
#include <new>
#include <string_view>
#include <thread>
#include <vector>

#include "base/limits.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif
#ifdef __linux__
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>
#endif

namespace pkd {
namespace {

constexpr size_t kMostThreadsPerCpu = 4;
constexpr size_t kThreadsAlwaysAllowed = 16;

std::atomic<size_t> pretended_cpus{0};
// OpenMP's default limit is the true number of CPUs. While another is pretended, a limit counts
// only if it has been changed since.
std::atomic<size_t> ignored_limit{0};
std::atomic<size_t> unfinished_threads{0};  // of those that std::thread has started

// Settings are read when the library is loaded, as OpenMP reads its own. See also limits.cpp.
const bool kPassive = [] {
  const char* policy = std::getenv("OMP_WAIT_POLICY");
  return policy && (*policy == 'p' || *policy == 'P');
}();

#ifdef _OPENMP
// A forked child inherits OpenMP's records of threads that it does not have, and no two runtimes
// mend those alike. So a child's threads come from the standard library.
std::atomic<bool> forked{false};

size_t usable_cpus() { return size_t(omp_get_num_procs()); }
size_t callers_limit() { return size_t(omp_get_max_threads()); }
size_t process_limit() { return size_t(omp_get_thread_limit()); }
#else
size_t read_limit(const char* name) {
  const char* setting = std::getenv(name);
  const size_t limit = setting ? std::strtoul(setting, nullptr, 10) : 0;
  return limit ? limit : SIZE_MAX;
}

const size_t kCpus = std::max(1U, std::thread::hardware_concurrency());
const size_t kCallersLimit = read_limit("OMP_NUM_THREADS");  // Dask and joblib set this
const size_t kProcessLimit = read_limit("OMP_THREAD_LIMIT");

size_t usable_cpus() { return kCpus; }
size_t callers_limit() { return kCallersLimit; }
size_t process_limit() { return kProcessLimit; }
#endif

#ifdef __linux__
// The kernel's numbers for our threads, so that a fork can wait until they are gone. From 3.12 on,
// Python asks the kernel how many threads there are, and warns of deadlocks if a fork finds more
// than one. A user who starts a multiprocessing pool after a query would get that warning at
// random. Joining would not do: OpenMP's threads cannot be joined, and the kernel counts any thread
// for a moment longer.
constexpr size_t kMostListed = 1024;
std::atomic<long> listed[kMostListed];
std::atomic<size_t> listed_count{0};

bool thread_exists(long id) {
  return syscall(SYS_tgkill, getpid(), id, 0) == 0;  // signal 0 only asks
}

void list_this_thread() { listed[listed_count++ % kMostListed] = syscall(SYS_gettid); }

// A new thread is confined to the CPUs of the one that made it, but will serve every caller. So it
// is also allowed the main thread's CPUs, and OpenMP's places if that has bound the main thread.
void widen_affinity() {
  cpu_set_t own;
  cpu_set_t cpus;
  if (sched_getaffinity(0, sizeof own, &own) || sched_getaffinity(getpid(), sizeof cpus, &cpus))
    return;
  CPU_OR(&cpus, &cpus, &own);
#ifdef _OPENMP
  // These are looked up, since the runtime that is loaded may be too old to have them.
  const auto places = reinterpret_cast<int (*)()>(dlsym(RTLD_DEFAULT, "omp_get_num_places"));
  const auto size = reinterpret_cast<int (*)(int)>(dlsym(RTLD_DEFAULT, "omp_get_place_num_procs"));
  const auto list =
      reinterpret_cast<void (*)(int, int*)>(dlsym(RTLD_DEFAULT, "omp_get_place_proc_ids"));
  for (int place = 0; forked && places && size && list && place < places(); ++place) {
    int ids[CPU_SETSIZE];
    if (size(place) > CPU_SETSIZE) continue;
    list(place, ids);
    for (int i = 0; i < size(place); ++i) CPU_SET(size_t(ids[i]), &cpus);
  }
#endif
  sched_setaffinity(0, sizeof cpus, &cpus);
}

bool any_listed_thread_exists() {
  return std::any_of(listed, listed + std::min(listed_count.load(), kMostListed), thread_exists);
}

// A size as OpenMP spells it, such as "64 M". Without a unit it is in KiB.
size_t read_stack_setting(const char* name) {
  const char* setting = std::getenv(name);
  if (!setting) return 0;
  char* unit = nullptr;
  const size_t number = std::strtoul(setting, &unit, 10);
  while (std::isspace(static_cast<unsigned char>(*unit))) ++unit;
  const auto letter = char(*unit ? std::toupper(static_cast<unsigned char>(*unit)) : 'K');
  const size_t power = std::string_view("BKMGT").find(letter);
  if (power == std::string_view::npos) return 0;
  return std::min(number, SIZE_MAX / 2 >> 10 * power) << 10 * power;
}

// No thread of ours has a larger stack. OpenMP cannot be asked, and each runtime has its own names.
const size_t kStackBytes = [] {
  size_t bytes = 0;
  pthread_attr_t defaults;
  pthread_attr_init(&defaults);
  pthread_attr_getstacksize(&defaults, &bytes);
  pthread_attr_destroy(&defaults);
  for (const char* name : {"OMP_STACKSIZE", "OMP_STACKSIZE_ALL", "GOMP_STACKSIZE", "KMP_STACKSIZE"})
    bytes = std::max(bytes, read_stack_setting(name));
  return bytes;
}();

// How many more threads a limit on size allows. With those that are running, they may take half of
// what it leaves: the rest is for the work.
size_t threads_that_fit(size_t running) noexcept try {
  constexpr size_t kHeapBytes = size_t{64} << 20;  // addresses that glibc reserves for a thread
  if (!has_size_limit()) return SIZE_MAX;
  const RoomToMap room = room_to_map();
  const size_t most =
      std::min(room.addresses / (kStackBytes + kHeapBytes), room.writable / kStackBytes);
  return (most - std::min(most, running)) / 2;
} catch (const std::bad_alloc&) {
  return 0;
}

// How many of `count` more threads the system grants. It is tried, since the limits on a user's and
// a container's processes also count those that this one cannot see.
[[maybe_unused]] size_t threads_granted(size_t count) noexcept try {
  struct Trial {
    std::mutex* gate;
    pthread_t thread;
    long id;
  };
  const auto pass_gate = [](void* argument) -> void* {
    Trial& trial = *static_cast<Trial*>(argument);
    trial.id = syscall(SYS_gettid);
    const std::scoped_lock passing(*trial.gate);
    return nullptr;
  };
  std::mutex gate;
  std::vector<Trial> trials(count, Trial{&gate, {}, 0});
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kStackBytes);
  size_t granted = 0;
  std::unique_lock closed(gate);
  while (granted < count &&
         pthread_create(&trials[granted].thread, &attributes, pass_gate, &trials[granted]) == 0)
    ++granted;
  closed.unlock();
  pthread_attr_destroy(&attributes);
  for (size_t i = 0; i < granted; ++i) {
    pthread_join(trials[i].thread, nullptr);
    // A joined thread counts against the limits for as long as the system lists it.
    while (thread_exists(trials[i].id)) std::this_thread::sleep_for(std::chrono::microseconds(20));
  }
  return granted;
} catch (const std::bad_alloc&) {
  return 0;
}
#else
void list_this_thread() {}
void widen_affinity() {}
bool any_listed_thread_exists() { return false; }
size_t threads_that_fit(size_t /*running*/) { return SIZE_MAX; }
[[maybe_unused]] size_t threads_granted(size_t count) { return count; }
#endif

template <class Run>
bool start_thread(const Run& run) noexcept {
  ++unfinished_threads;
  try {
    std::thread([run] {
      list_this_thread();
      widen_affinity();
      run();
      --unfinished_threads;
    }).detach();
    return true;
  } catch (const std::exception&) {
    --unfinished_threads;
    return false;
  }
}

#ifdef _OPENMP
// Holds from when a region is asked for until it has its threads.
std::atomic<bool> opening{false};

void await_opening() {
  while (opening) std::this_thread::sleep_for(std::chrono::microseconds(20));
}

// The region is opened by a thread of ours, so that no caller ever owns a pool of OpenMP's.
//
// If OpenMP binds threads to CPUs, it puts that thread on the same CPU as the caller. So it takes
// no tasks, and sleeps until the others are done; at the region's barrier it might spin. A second
// region would be bound to the same CPUs as the first, so the first is made full size.
//
// OpenMP ends the process if it is refused a thread, so it is asked only for those that have just
// been granted. Until it has them, we must not take their place: neither with another region's
// threads nor, under a limit on size, with the caller's allocations.
size_t start_region(size_t count, size_t running, void (*serve)(uint64_t),
                    void (*refused)(uint64_t, size_t), uint64_t argument) noexcept {
  const int idle = omp_get_proc_bind() == omp_proc_bind_false ? 0 : 1;
  if (idle) count = std::max(count, default_threads() - 1);
  await_opening();
  const size_t size = std::min(count + size_t(idle), threads_that_fit(running));
  if (size == 0) return 0;
  const auto serving = [idle](size_t threads) {
    return std::max<size_t>(1, threads - size_t(idle));
  };
  opening = true;
  const bool started = start_thread([=] {
    std::mutex mutex;
    std::condition_variable one_left;
    int left = 0;
    const size_t granted = 1 + threads_granted(size - 1);
#pragma omp parallel num_threads(int(granted))
    {
      if (omp_get_thread_num() == 0) {
        opening = false;
        if (granted < size) refused(argument, serving(size) - serving(granted));
      } else {
        list_this_thread();
      }
      // Under a limit or OMP_DYNAMIC, the region may have no other thread.
      if (omp_get_thread_num() >= idle || omp_get_num_threads() == 1) serve(argument);
      std::unique_lock lock(mutex);
      ++left;
      one_left.notify_all();
      one_left.wait(lock, [&] { return left == omp_get_num_threads(); });
    }
  });
  if (!started) opening = false;
  if (has_size_limit()) await_opening();
  return started ? serving(size) : 0;
}
#endif

}  // namespace

#ifdef _OPENMP
bool has_openmp() { return true; }
#else
bool has_openmp() { return false; }
#endif

size_t available_threads() {
  const size_t pretended = pretended_cpus;
  return std::min(pretended ? pretended : std::min(usable_cpus(), cpu_quota()), process_limit());
}

size_t default_threads() {
  const size_t limit = callers_limit();
  return std::min(available_threads(), limit == ignored_limit ? SIZE_MAX : limit);
}

void pretend_cpus(size_t count) {
  pretended_cpus = count;
  ignored_limit = count ? callers_limit() : 0;
}

size_t allowed_threads(size_t requested) {
  requested = std::min(requested, process_limit());
  if (requested <= kThreadsAlwaysAllowed) return requested;
  return std::min(requested,
                  std::max(kThreadsAlwaysAllowed, kMostThreadsPerCpu * available_threads()));
}

bool may_spin(size_t threads) {
  return !kPassive && threads <= std::min(usable_cpus(), cpu_quota());
}

void relax_cpu() {
#ifdef __SSE2__
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  __asm__ volatile("yield");
#endif
}

size_t start_threads(size_t count, size_t running, void (*serve)(uint64_t),
                     [[maybe_unused]] void (*refused)(uint64_t, size_t),
                     uint64_t argument) noexcept {
#ifdef _OPENMP
  if (!forked) return start_region(count, running, serve, refused, argument);
#endif
  count = std::min(count, threads_that_fit(running));
  size_t started = 0;
  while (started < count && start_thread([=] { serve(argument); })) ++started;
  return started;
}

// The wait has a limit, since LLVM's OpenMP runtime keeps its threads, and another caller may have
// started new ones.
void await_end_of_threads() noexcept {
  using namespace std::chrono_literals;
  const auto deadline = std::chrono::steady_clock::now() + 100ms;
  while ((unfinished_threads > 0 || any_listed_thread_exists()) &&
         std::chrono::steady_clock::now() < deadline)
    std::this_thread::sleep_for(50us);
#ifdef __linux__
  listed_count = 0;
#endif
}

void forget_threads() noexcept {
#ifdef _OPENMP
  forked = true;
#endif
  unfinished_threads = 0;
}

}  // namespace pkd
