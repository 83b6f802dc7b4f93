#include "base/fork_safe.hpp"

#include <mutex>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace pkd {
namespace {

std::mutex mending;

#ifndef _WIN32
[[maybe_unused]] const int kForkCounter = pthread_atfork(nullptr, nullptr, ForkCount::note_fork);
#endif

}  // namespace

void ForkCount::catch_up(FunctionRef<void()> mend) {
  const std::scoped_lock lock(mending);
  if (!is_behind()) return;
  mend();
  seen_ = forks.load();
}

// Whatever another thread was mending is still behind, so the child mends it again.
void ForkCount::note_fork() noexcept {
  ++forks;
  std::construct_at(&mending);
}

}  // namespace pkd
