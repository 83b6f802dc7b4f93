"""One benchmark: pytest-benchmark times pkdtree, and its rivals run between those rounds."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from libraries import OURS
from timing import Job, ready, time_once

SLOW = 0.1  # seconds; one timing of a slower rival shows well enough whether it is the fastest
CONTENDING = 1.3  # times the fastest rival's time
LONG = 1.0  # seconds; a round that takes longer, with its untimed parts, is made only twice
MOST_ROUNDS = 200


def contenders(first_times: dict[str, float]) -> list[str]:
    """The rivals that are worth timing again."""
    best = min(first_times.values(), default=0)
    limit = best if best > LONG else max(SLOW, CONTENDING * best)
    return [name for name, seconds in first_times.items() if seconds <= limit]


def race(
    benchmark: Any, ours: Job, rivals: dict[str, Job], seconds: float, calls: int
) -> dict[str, Any]:
    """Takes turns for about `seconds`, and returns each side's last result, with ours first.

    Each timing makes `calls` calls. The number is fixed, so that saved runs can be compared.
    """
    results: dict[str, Any] = {OURS: None}
    times: dict[str, list[float]] = {name: [] for name in rivals}

    def run_rivals(names: list[str]) -> None:
        for name in names:
            results[name] = None
            took, results[name] = time_once(rivals[name], calls)
            times[name].append(took)

    # A trial round chooses the rivals that stay, and the number of rounds.
    start = time.perf_counter()
    time_once(ours, calls)
    run_rivals(list(rivals))
    staying = contenders({name: taken[0] for name, taken in times.items()})
    length = time.perf_counter() - start - sum(times[name][0] for name in times.keys() - staying)
    rounds = 2 if length > LONG else int(np.clip(seconds / length, 3, MOST_ROUNDS))
    # A first call finds cold caches and fresh memory, which is a small part only of a slow one.
    slow = all(times[name][0] > SLOW for name in staying)
    if not slow:
        times.update({name: [] for name in staying})
    waiting = iter([[] if slow else staying, *[staying] * rounds])

    def setup() -> tuple[tuple[Callable[[], Any]], dict[str, Any]]:
        run_rivals(next(waiting))
        results[OURS] = None
        return (ready(ours, calls),), {}

    def timed(work: Callable[[], Any]) -> None:
        results[OURS] = work()

    benchmark.pedantic(timed, setup=setup, rounds=rounds)
    benchmark.extra_info["calls"] = calls
    if rivals and benchmark.enabled:
        medians = {name: float(np.median(times[name])) / calls for name in rivals}
        fastest = min(staying, key=medians.__getitem__)
        ratios = np.divide(times[fastest][:rounds], benchmark.stats.stats.data)
        low, middle, high = np.percentile(ratios, [25, 50, 75]).tolist()
        benchmark.extra_info.update(rivals=medians, rival=fastest, ratio=middle, spread=[low, high])
    return results
