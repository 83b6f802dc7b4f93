#ifndef _WIN32

#include <sys/wait.h>
#include <unistd.h>

#include <optional>
#include <shared_mutex>
#include <thread>

#include "base/fork_safe.hpp"
#include "base/shared_mutex.hpp"
#include "check.hpp"

namespace pkd {
namespace {

using SafeMutex = ForkSafe<FairSharedMutex>;

bool holds_in_child(FunctionRef<bool()> condition) {
  const pid_t child = fork();
  if (child == 0) {
    alarm(60);
    _exit(condition() ? 0 : 1);
  }
  int status = 1;
  return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

TEST(a_child_can_take_or_destroy_a_lock_that_has_a_queue) {
  std::optional<SafeMutex> mutex(std::in_place);
  std::shared_lock reading(*mutex);
  std::thread writer([&] { const std::scoped_lock lock(*mutex); });
  while (std::shared_lock(*mutex, std::try_to_lock)) std::this_thread::yield();
  const bool taken = holds_in_child([&] { return mutex->try_lock(); });
  const bool destroyed = holds_in_child([&] {
    mutex.reset();
    return true;
  });
  reading.unlock();
  writer.join();
  CHECK(taken && destroyed);
}

TEST(a_writer_that_still_waits_for_a_slot_has_changed_nothing) {
  SafeMutex mutex;
  std::optional<FairSharedMutex::SlotLock> reading(std::in_place, mutex.get());
  std::thread writer([&] {
    const std::scoped_lock lock(mutex);
    const SafeMutex::Change changing(mutex, "torn");
  });
  while (FairSharedMutex::SlotLock(mutex.get())) std::this_thread::yield();
  const bool taken = holds_in_child([&] { return !mutex.is_torn() && mutex.try_lock(); });
  reading.reset();
  writer.join();
  CHECK(taken);
}

}  // namespace
}  // namespace pkd

#endif
