#include "base/team.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <new>
#include <thread>
#include <utility>
#include <vector>

#include "base/float_mode.hpp"
#include "base/instrumentation.hpp"
#include "base/interrupt.hpp"
#include "base/pages.hpp"
#include "base/threads.hpp"

#ifndef _WIN32
#include <pthread.h>
#endif

namespace pkd {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Lock = std::unique_lock<std::mutex>;

// Waking from a sleep takes about this long.
constexpr auto kSpinFor = 100us;
// The next loop of a call usually comes within this. So an idle member then stays awake, but lets
// any other thread have its CPU.
constexpr auto kYieldFor = 900us;
constexpr auto kKeepPagesFor = 1s;  // without a loop, before the spare pages are released
constexpr auto kIdleFor = 10s;      // before the team ends
constexpr auto kRetryAfter = 10s;   // once the system has refused a thread
// Each member that joins a loop wakes this many more, so waking all takes logarithmic time.
constexpr size_t kWakeEach = 4;

// An outermost loop and those nested in it.
struct Call {
  size_t default_threads = 0;
  size_t limit = 1;
  size_t working = 1;  // threads, the caller included
};

struct Loop {
  Loop(size_t task_count, size_t most_threads, FunctionRef<void(size_t, size_t)> task, Loop* outer,
       Call& own_call)
      : body(task), tasks(task_count), threads(most_threads), parent(outer), call(own_call) {}

  [[nodiscard]] size_t tasks_left() const {
    return failed ? 0 : tasks - std::min(next.load(), tasks);
  }

  [[nodiscard]] bool is_below(const Loop& other) const {
    const Loop* above = parent;
    while (above && above != &other) above = above->parent;
    return above;
  }

  [[nodiscard]] size_t free_numbers() const { return threads - numbered + vacated.size(); }

  size_t take_number() {
    if (vacated.empty()) return numbered++;
    const size_t number = vacated.back();
    vacated.pop_back();
    return number;
  }

  // For a thread that leaves while there are tasks. If this fails, it must stay.
  bool vacate(size_t number) noexcept try {
    vacated.push_back(number);
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }

  // Call while handling an exception.
  void fail() {
    if (!failed.exchange(true)) failure = std::current_exception();
  }

  const FunctionRef<void(size_t, size_t)> body;
  const size_t tasks;
  const size_t threads;
  Loop* const parent;
  Call& call;
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
  alignas(64) std::atomic<size_t> next{0};

  // The team's mutex guards the rest.
  alignas(64) size_t numbered = 1;  // the thread numbers that have been given out
  std::vector<size_t> vacated;      // those of them that are free again
  size_t helpers = 0;               // the threads in it, besides the owner
  Loop* later = nullptr;            // in the team's list
  // Rises when the owner should look again: the last helper has left, or a loop has opened below.
  std::atomic<uint64_t> news{0};
  std::condition_variable owner_wakes;
};

thread_local Loop* running_loop = nullptr;

// While a thread takes a loop's tasks, its checks end them if that loop or one above it has failed.
class InLoop final : public Interrupt {
 public:
  explicit InLoop(Loop& loop) : loop_(loop), before_(std::exchange(running_loop, &loop)) {}
  ~InLoop() override { running_loop = before_; }

 private:
  // It never reaches the caller, since the failure that causes it was recorded first.
  struct Stopped : std::exception {};

  void poll() override {
    for (const Loop* loop = &loop_; loop; loop = loop->parent) {
      if (loop->failed.load(std::memory_order_relaxed)) throw Stopped{};
    }
    poll_outer();
  }

  Loop& loop_;
  Loop* before_;
};

// Runs f(), and records what it throws as the loop's failure.
template <class F>
void guarded(Loop& loop, const F& f) noexcept {
  try {
    f();
  } catch (...) {
    loop.fail();
  }
}

// Until none is left, or should_pause() holds after one.
template <class ShouldPause>
void take_tasks(Loop& loop, size_t thread, const ShouldPause& should_pause) noexcept {
  const InLoop in_loop(loop);
  guarded(loop, [&] {
    for (size_t task = loop.next++; task < loop.tasks && !loop.failed; task = loop.next++) {
      loop.body(task, thread);
      Interrupt::check();
      if (should_pause()) return;
    }
  });
}

class Team;
Team& team();

class Team {
 public:
  void run(Loop& loop) {
    publish(loop);
    take_tasks(loop, 0, [] { return false; });
    finish(loop);
  }

  void end_if_idle() {
    Lock lock(mutex_);
    if (calls_ > 0 || members_ == 0) return;
    dismiss();
    lock.unlock();
    await_end_of_threads();
  }

 private:
  // The mutex is held for far less time than sleeping on it would take.
  void acquire(Lock& lock) {
    constexpr size_t kTries = 200;
    for (size_t i = 0; i < kTries; ++i, relax_cpu()) {
      if (lock.try_lock()) return;
    }
    lock.lock();
  }

  void publish(Loop& loop) {
    Lock lock(mutex_, std::defer_lock);
    acquire(lock);
    calls_ += !loop.parent;
    Loop** end = &open_;
    while (*end) end = &(*end)->later;
    *end = &loop;
    grow_for(loop);
    note_demand(busy_ + std::min(loop.threads, loop.tasks) - 1);
    if (calls_ > 1 && asked_ > arrived_) ++shortages_;
    for (Loop* above = loop.parent; above; above = above->parent) tell_owner(*above);
    const size_t sleepers = sleepers_wanted();
    lock.unlock();
    ++published_;
    wake(sleepers);
  }

  // Waits for the loop's helpers, and meanwhile helps with the loops that they open.
  void finish(Loop& loop) {
    Lock lock(mutex_, std::defer_lock);
    acquire(lock);
    unlist(loop);
    while (loop.helpers > 0) {
      if (Loop* below = find_loop([&](const Loop& open) { return open.is_below(loop); })) {
        help(*below, lock, /*may_move=*/false);
      } else {
        await_news(loop, lock);
      }
    }
    if (loop.parent) return;
    --calls_;
    asked_ -= loop.call.limit - 1;
  }

  void await_news(Loop& loop, Lock& lock) {
    const uint64_t seen = loop.news;
    spin_until_changed(loop.news, seen, 0us, lock);
    if (loop.owner_wakes.wait_for(lock, Interrupt::kWhileWaiting,
                                  [&] { return loop.news != seen; }))
      return;
    lock.unlock();
    guarded(loop, Interrupt::check);  // only the calling thread can notice Ctrl-C
    acquire(lock);
  }

  static void tell_owner(Loop& loop) {
    ++loop.news;
    loop.owner_wakes.notify_one();
  }

  // The life of a member.
  void serve(uint64_t generation) {
    const DefaultFloatMode mode;
    Lock lock(mutex_);
    arrived_ += generation == generation_;
    while (generation == generation_) {
      Loop* loop = neediest_loop();
      if (!loop) {
        await_loop(lock);
        continue;
      }
      Call& call = loop->call;
      ++call.working;
      ++busy_;
      help(*loop, lock, /*may_move=*/true);
      --busy_;
      --call.working;  // the lock has been held since it left the loop, so the call still exists
    }
  }

  void await_loop(Lock& lock) {
    const uint64_t seen = published_;
    const uint64_t generation = generation_;
    const auto no_news = [&] { return published_ == seen && generation == generation_; };
    if (busy_ + spinning_ < recent_demand_) {
      ++spinning_;
      spin_until_changed(published_, seen, kYieldFor, lock);
      --spinning_;
    }
    for (auto idle = kKeepPagesFor; no_news() && !neediest_loop(); idle += kKeepPagesFor) {
      ++sleeping_;
      const std::cv_status status = members_wake_.wait_for(lock, kKeepPagesFor);
      --sleeping_;
      if (status != std::cv_status::timeout || !no_news() || calls_ > 0) return;
      idle < kIdleFor ? release_spare_pages() : dismiss();
    }
  }

  // Keeps the most members that a loop could use, for as long as one would spin.
  void note_demand(size_t members) {
    const Clock::time_point now = Clock::now();
    if (members < recent_demand_ && now < demanded_at_ + kSpinFor + kYieldFor) return;
    recent_demand_ = members;
    demanded_at_ = now;
  }

  // Gives up the lock meanwhile, and gives up spinning after a moment.
  void spin_until_changed(const std::atomic<uint64_t>& value, uint64_t seen,
                          std::chrono::microseconds yield_for, Lock& lock) {
    if (!spins_) return;
    lock.unlock();
    const auto deadline = Clock::now() + kSpinFor;
    while (value == seen && Clock::now() < deadline) relax_cpu();
    while (value == seen && Clock::now() < deadline + yield_for) std::this_thread::yield();
    acquire(lock);
  }

  // Takes a loop's tasks without the lock, until none is left or another call needs this member.
  void help(Loop& loop, Lock& lock, bool may_move) {
    const size_t thread = loop.take_number();
    ++loop.helpers;
    do {
      const size_t sleepers = sleepers_wanted();
      const uint64_t seen = shortages_;
      lock.unlock();
      wake(sleepers);
      take_tasks(loop, thread, [&] { return may_move && shortages_ != seen; });
      acquire(lock);
    } while (loop.tasks_left() > 0 && !(has_too_many(loop.call) && loop.vacate(thread)));
    if (--loop.helpers == 0) tell_owner(loop);
  }

  // Whether one of its members would be shared out more evenly in another call.
  [[nodiscard]] bool has_too_many(const Call& call) const {
    const Loop* other = neediest_loop();
    return other && other->call.working + 1 < call.working;
  }

  // The oldest loop that is suitable and can use another thread. Older loops have larger tasks.
  template <class Suitable>
  Loop* find_loop(const Suitable& suitable) const {
    Loop* loop = open_;
    while (loop && !(loop->free_numbers() > 0 && loop->tasks_left() > 0 && suitable(*loop)))
      loop = loop->later;
    return loop;
  }

  // The same, in the call that has the fewest threads among those that may have more.
  [[nodiscard]] Loop* neediest_loop() const {
    Loop* best = nullptr;
    const auto is_needier = [&](const Loop& loop) {
      const Call& call = loop.call;
      return call.working < call.limit && (!best || call.working < best->call.working);
    };
    while (Loop* loop = find_loop(is_needier)) best = loop;
    return best;
  }

  void unlist(const Loop& loop) {
    Loop** link = &open_;
    while (*link != &loop) link = &(*link)->later;
    *link = loop.later;
  }

  // How many sleeping members to wake now. Those that are spinning will come by themselves.
  [[nodiscard]] size_t sleepers_wanted() const {
    size_t wanted = 0;
    for (const Loop* loop = open_; loop && sleeping_ > 0 && wanted < spinning_ + kWakeEach;
         loop = loop->later) {
      wanted += std::min(
          {loop->free_numbers(), loop->tasks_left(), loop->call.limit - loop->call.working});
    }
    return std::min({wanted - std::min(wanted, spinning_), sleeping_, kWakeEach});
  }

  void wake(size_t sleepers) {
    for (; sleepers > 0; --sleepers) members_wake_.notify_one();
  }

  // One call may oversubscribe the CPUs if it asks to, but several together do not.
  void grow_for(const Loop& loop) {
    Call& call = loop.call;
    asked_ += std::max(call.limit, loop.threads) - call.limit;
    call.limit = std::max(call.limit, loop.threads);
    if (members_ >= asked_ || Clock::now() < retry_at_) return;
    const size_t cpus = available_threads();
    const size_t wanted = std::max(call.limit - 1, std::min(asked_, cpus - std::min(calls_, cpus)));
    if (members_ >= wanted) return;
    const size_t started = start_threads(
        wanted - members_, members_, [](uint64_t generation) { team().serve(generation); },
        [](uint64_t generation, size_t count) { team().do_without(generation, count); },
        generation_);
    members_ += started;
    if (members_ < wanted) retry_at_ = Clock::now() + kRetryAfter;
    spins_ = may_spin(members_ + 1);
    keep_spare_pages(members_ > 0);  // only a member would release them again
    work_done.threads_started += started;
  }

  // For members that were counted as starting, and that the system has refused since.
  void do_without(uint64_t generation, size_t count) {
    const Lock lock(mutex_);
    if (generation != generation_) return;
    members_ -= count;
    retry_at_ = Clock::now() + kRetryAfter;
    spins_ = may_spin(members_ + 1);
  }

  void dismiss() {
    ++generation_;
    members_ = arrived_ = 0;
    retry_at_ = {};
    members_wake_.notify_all();
    keep_spare_pages(false);
  }

  std::mutex mutex_;
  std::condition_variable members_wake_;
  Loop* open_ = nullptr;  // the loops whose owners are still taking tasks, oldest first
  size_t calls_ = 0;
  size_t asked_ = 0;    // the members that those calls may use
  size_t members_ = 0;  // with those that are starting, or that OpenMP's settings have withheld
  size_t arrived_ = 0;
  Clock::time_point retry_at_;
  size_t busy_ = 0;  // members that are in a loop
  size_t spinning_ = 0;
  size_t sleeping_ = 0;
  size_t recent_demand_ = 0;
  Clock::time_point demanded_at_;
  bool spins_ = false;
  uint64_t generation_ = 0;  // members of an earlier one leave
  alignas(64) std::atomic<uint64_t> published_{0};
  alignas(64) std::atomic<uint64_t> shortages_{0};  // loops published while members were too few
};

// The team is made when the library is loaded, so that no fork can catch it half made. It is never
// destroyed, since its members may outlive main().
alignas(Team) unsigned char team_memory[sizeof(Team)];
Team* const kTeam = [] {
#ifndef _WIN32
  pthread_atfork(nullptr, nullptr, [] {
    forget_threads();
    new (team_memory) Team;
  });
#endif
  return new (team_memory) Team;
}();

Team& team() { return *kTeam; }

}  // namespace

void run_on_team(size_t tasks, size_t threads, FunctionRef<void(size_t, size_t)> body) {
  Call outermost{running_loop ? 0 : default_threads()};
  Loop loop(tasks, threads, body, running_loop, running_loop ? running_loop->call : outermost);
  work_done.teams.fetch_add(1, std::memory_order_relaxed);
  team().run(loop);
  if (loop.failure) std::rethrow_exception(loop.failure);
}

size_t callers_default_threads() {
  return running_loop ? running_loop->call.default_threads : default_threads();
}

void end_idle_team() noexcept { team().end_if_idle(); }

}  // namespace pkd
