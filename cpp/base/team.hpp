// The resident team: threads that sleep until a loop is published, and then take its tasks.
//
// - A loop's owner publishes it, wakes as many members as it can use, and takes tasks itself. It
//   then waits only for members that have joined, so one that is scheduled late costs nothing.
// - A task may start a loop of its own. An owner that waits helps only with loops nested below its
//   own. That bounds its stack, and keeps it out of any loop whose scratch it is still using.
// - Callers on several threads share the team, each within its own limit of threads. It grows to
//   the sum of their limits, up to the CPUs. If that is too few, members move between tasks from
//   the calls that have the most to those that have the fewest.
// - Idle members spin for a moment, but only as many as recent loops could use.
// - If the system refuses threads, the team does without them, and does not ask again for a while.
// - The team ends after some seconds without work. A forked child starts a new one.
#pragma once

#include <cstddef>

#include "base/function_ref.hpp"

namespace pkd {

// As parallel_for, for at least two tasks and two threads.
void run_on_team(size_t tasks, size_t threads, FunctionRef<void(size_t, size_t)> body);

// As default_threads(), but in a task, that of the thread which made the call.
size_t callers_default_threads();

// Ends the team's threads unless a loop is running. Python warns of a fork in a process with
// threads.
void end_idle_team() noexcept;

}  // namespace pkd
