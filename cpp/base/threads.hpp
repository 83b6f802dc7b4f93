// Where threads come from: OpenMP if the build has it, and the standard library otherwise.
#pragma once

#include <cstddef>
#include <cstdint>

namespace pkd {

bool has_openmp();

// The threads that may run at once: the CPUs that the process may use, within OMP_THREAD_LIMIT.
size_t available_threads();
// The same, within the limit that OpenMP has for the calling thread.
size_t default_threads();
// An explicit request may oversubscribe, but not so far that creating the threads could fail.
size_t allowed_threads(size_t requested);

// For tests: plans for this many CPUs from now on, or for the true number if it is 0.
void pretend_cpus(size_t count);

// Whether so many threads may spin for a moment when they are idle: each has a CPU, and
// OMP_WAIT_POLICY does not forbid it.
bool may_spin(size_t threads);
void relax_cpu();

// Starts about `count` threads that each call serve(argument), beside the `running` ones of earlier
// calls. It does not wait for them to serve. They are fewer if the system refuses some, or if they
// would take too much of a limit on memory. Returns the most that they will be, which is 0 only if
// there are none. If the system then refuses some of those, one of the rest first calls
// refused(argument, how many). Only one thread at a time may call it.
size_t start_threads(size_t count, size_t running, void (*serve)(uint64_t),
                     void (*refused)(uint64_t, size_t), uint64_t argument) noexcept;
// Once all those threads have been told to return, waits a short while for them to be gone.
void await_end_of_threads() noexcept;
// To be called in the child after a fork, which has none of those threads.
void forget_threads() noexcept;

}  // namespace pkd
