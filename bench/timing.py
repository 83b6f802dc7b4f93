"""Times several ways of doing one job by turns, so that a noisy moment hits them all alike."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

SHORTEST = 2e-4  # seconds; take_turns repeats a shorter job within one timing


class Prepared(NamedTuple):
    """A job that changes its input, which is therefore made afresh, untimed, for each round."""

    setup: Callable[[], Any]
    work: Callable[[Any], Any]


Job = Callable[[], Any] | Prepared


def ready(job: Job, calls: int = 1) -> Callable[[], Any]:
    """Does the untimed part of a job, and returns the part to time."""
    if isinstance(job, Prepared):
        return partial(job.work, job.setup())

    def repeat() -> Any:
        for _ in range(calls):
            result = job()
        return result

    return repeat


def time_once(job: Job, calls: int = 1) -> tuple[float, Any]:
    """Also returns the result, so that it is freed outside the timed part."""
    work = ready(job, calls)
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def take_turns(
    jobs: dict[str, Callable[[], Any]], seconds: float, rounds: int
) -> dict[str, list[float]]:
    """Each job's times, over at least this many rounds and about this long."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    deadline = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        rounds -= 1
        for name, taken in times.items():
            calls = max(1, int(SHORTEST / taken[-1])) if taken else 1
            taken.append(time_once(jobs[name], calls)[0] / calls)
    return times


def by_turns(
    jobs: dict[str, Callable[[], Any]], seconds: float = 1.0, rounds: int = 2
) -> dict[str, float]:
    """Each job's best time."""
    return {name: min(taken) for name, taken in take_turns(jobs, seconds, rounds).items()}
