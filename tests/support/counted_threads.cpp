// Preloaded by test_refused_threads.py: counts the threads that the system has refused.

#include <dlfcn.h>
#include <pthread.h>

#include <atomic>

namespace {

std::atomic<int> refused{0};

}  // namespace

extern "C" int threads_refused() { return refused; }

extern "C" int pthread_create(pthread_t* thread, const pthread_attr_t* attributes,
                              void* (*run)(void*), void* argument) noexcept {
  const auto create = reinterpret_cast<decltype(&pthread_create)>(dlsym(RTLD_NEXT, __func__));
  const int error = create(thread, attributes, run, argument);
  refused += error != 0;
  return error;
}
