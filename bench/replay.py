"""Plays a call's trace back on simulated workers.

`record` runs a call on one thread, divided into tasks as for any number of workers, and returns its
tree of loops and tasks. `replay` schedules that tree as the team in cpp/base/team.cpp would. The
result is a ceiling: docs/benchmarks.md says what it leaves out.
"""

from __future__ import annotations

import contextlib
import heapq
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pkdtree._engine import core

LOOP, TASK, END, POINTS = range(4)  # Trace::Kind
# In seconds. The first three are assumptions, and the others are as in team.cpp.
PUBLISH = 2e-6  # what a loop costs its owner
JOIN = 0.25e-6  # members join one at a time, under a lock
WAKE = 50e-6  # a sleeping member, which then wakes FAN_OUT more
FAN_OUT = 4
SPIN = 1e-3  # how long an idle member stays awake


@dataclass
class Task:
    steps: list[float | Loop] = field(default_factory=list)  # seconds on its own, or a loop
    points: int = 0  # that it handles on its own

    def loops(self) -> list[Loop]:
        return [step for step in self.steps if isinstance(step, Loop)]

    def seconds(self) -> float:
        return sum(step for step in self.steps if isinstance(step, float))

    def work(self, cost: Callable[[Task], float] = seconds) -> float:
        """The cost of all tasks."""
        return cost(self) + sum(task.work(cost) for loop in self.loops() for task in loop.tasks)

    def span(self, cost: Callable[[Task], float] = seconds) -> float:
        """The cost of the longest chain of tasks that must wait for each other."""
        return cost(self) + sum(loop.span(cost) for loop in self.loops())


@dataclass
class Loop:
    threads: int
    tasks: list[Task] = field(default_factory=list)

    def span(self, cost: Callable[[Task], float]) -> float:
        """A loop that is allowed few threads takes longer than its longest task."""
        longest = max(task.span(cost) for task in self.tasks)
        return max(longest, sum(map(cost, self.tasks)) / self.threads)


@contextlib.contextmanager
def pretended_cpus(count: int) -> Iterator[None]:
    core.pretend_cpus(count)
    try:
        yield
    finally:
        core.pretend_cpus(0)


def trace(call: Callable[[], object], workers: int) -> NDArray[np.float64]:
    """A row of (kind, count, seconds since the last row) for each event."""
    with pretended_cpus(workers):
        events = core.trace(call)
    events[:, 2] = np.diff(events[:, 2], prepend=0)
    return events


def steadiest(traces: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    """Each step's median time, so that one interruption does not pass for a long task."""
    alike = [events for events in traces if np.array_equal(events[:, 0], traces[-1][:, 0])]
    return np.median(alike, axis=0)


def parse(events: NDArray[np.float64]) -> Task:
    tasks, loops = [Task()], []
    for kind, count, seconds in events.tolist():
        tasks[-1].steps.append(seconds)
        if kind == POINTS:
            tasks[-1].points += int(count)
        elif kind == LOOP:
            loops.append(Loop(int(count)))
            tasks[-1].steps.append(loops[-1])
        elif loops:
            if loops[-1].tasks:
                tasks.pop()
            if kind == TASK:
                tasks.append(Task())
                loops[-1].tasks.append(tasks[-1])
            else:
                loops.pop()
    return tasks[0]


def record(call: Callable[[], object], workers: int) -> Task:
    return parse(trace(call, workers))


# A simulated thread yields the seconds for which it is busy, or a test of the loops that it would
# like to be woken for.
Thread = Generator["float | Callable[[Running], bool]", None, None]


@dataclass(eq=False)
class Running:
    """A loop that has been published."""

    loop: Loop
    above: tuple[Running, ...]
    owner: Thread
    taken: int = 0  # tasks
    joined: int = 1  # threads
    helpers: int = 0  # those that have not left yet

    def wanted(self) -> int:
        return min(self.loop.threads - self.joined, len(self.loop.tasks) - self.taken)


class Team:
    def __init__(self, workers: int) -> None:
        self.now = 0.0
        self.current: Thread
        self.open: list[Running] = []
        self.busy: list[tuple[float, int, Thread]] = []
        self.order = itertools.count()
        self.idle: dict[Thread, tuple[float, Callable[[Running], bool]]] = {}  # since when
        for _ in range(workers - 1):
            self.idle[self.serve()] = -math.inf, lambda _: True

    def run(self, root: Task) -> float:
        self.resume(self.perform(root, ()), 0)
        while True:
            self.now, _, self.current = heapq.heappop(self.busy)
            step = next(self.current, None)
            if step is None:
                return self.now
            if callable(step):
                self.idle[self.current] = self.now, step
            else:
                self.resume(self.current, step)

    def resume(self, thread: Thread, delay: float) -> None:
        heapq.heappush(self.busy, (self.now + delay, next(self.order), thread))

    def wake(self, threads: list[Thread]) -> None:
        sleepers = 0
        for place, thread in enumerate(threads, 1):
            asleep = self.now - self.idle.pop(thread)[0] > SPIN
            sleepers += asleep
            levels = math.ceil(math.log(sleepers * (FAN_OUT - 1) / FAN_OUT + 1, FAN_OUT) - 1e-9)
            self.resume(thread, place * JOIN + asleep * WAKE * levels)

    def perform(self, task: Task, above: tuple[Running, ...]) -> Thread:
        for step in task.steps:
            if isinstance(step, Loop):
                yield from self.own(Running(step, above, self.current))
            else:
                yield step

    def take_tasks(self, running: Running) -> Thread:
        while running.taken < len(running.loop.tasks):
            running.taken += 1
            yield from self.perform(
                running.loop.tasks[running.taken - 1], (*running.above, running)
            )

    def own(self, running: Running) -> Thread:
        yield PUBLISH
        self.open.append(running)
        # Those that became idle last come first, since they may still be spinning.
        willing = [thread for thread, (_, wants) in reversed(self.idle.items()) if wants(running)]
        self.wake(willing[: min(running.wanted(), len(running.loop.tasks) - 1)])
        yield from self.take_tasks(running)
        self.open.remove(running)
        while running.helpers:
            yield from self.help_or_wait(lambda other: running in other.above)

    def help_or_wait(self, wants: Callable[[Running], bool]) -> Thread:
        running = next((r for r in self.open if r.wanted() > 0 and wants(r)), None)
        if running is None:
            yield wants
            return
        running.joined += 1
        running.helpers += 1
        yield from self.take_tasks(running)
        running.helpers -= 1
        if running.helpers == 0 and running.owner in self.idle:
            self.wake([running.owner])

    def serve(self) -> Thread:
        while True:
            yield from self.help_or_wait(lambda _: True)


def replay(root: Task, workers: int) -> float:
    """The seconds that a call would take."""
    return Team(workers).run(root)


class Simulated(NamedTuple):
    work: float  # seconds
    speed_up: float  # at most the workers, and at most the parallelism
    parallelism: float  # work over span


def simulate(root: Task, workers: int) -> Simulated:
    """Work, span and the replay all come from one trace, or the two bounds would not hold."""
    work = root.work()
    return Simulated(work, work / replay(root, workers), work / root.span())
