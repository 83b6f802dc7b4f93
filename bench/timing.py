"""Times several ways of doing one job by turns, so that a noisy moment hits them all alike."""

import time
from collections.abc import Callable
from typing import Any

SHORTEST = 2e-4  # seconds; a shorter job is repeated within one timing


def by_turns(
    jobs: dict[str, Callable[[], Any]], seconds: float = 1.0, rounds: int = 2
) -> dict[str, float]:
    """Each job's best time, over at least this many rounds and about this long."""
    best = dict.fromkeys(jobs, float("inf"))
    deadline = time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < deadline:
        rounds -= 1
        for name, job in jobs.items():
            repeats = max(1, int(SHORTEST / best[name]))
            start = time.perf_counter()
            for _ in range(repeats):
                result = job()
            best[name] = min(best[name], (time.perf_counter() - start) / repeats)
            del result
    return best
