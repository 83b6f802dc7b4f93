"""How the bulk operations scale: `python3 dev.py scaling [WORDS]`.

Prints each job's simulated speed-up on 16 and 64 workers, and beside them the simulated and the
real one for as many threads as this machine has. WORDS choose jobs by name; without any, the
manual's table and plot are rewritten too.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import datasets
import numpy as np
import replay
from manual import paragraph, write_section
from plotting import figure

import pkdtree
from pkdtree import KDTree, RTree, cluster

M = 1_000_000
ROUNDS = 3
SIMULATED = 16, 64
PLOTTED = 1, 2, 4, 8, 16, 32, 64
CPUS = pkdtree.build_info()["workers"]
REAL = sorted({CPUS, *(count for count in PLOTTED if count < CPUS)} - {1})
PAPER_CORES = 96


@dataclass(frozen=True)
class Job:
    name: str
    # Makes the input, and returns the call that is timed. That uses the default number of workers.
    prepare: Callable[[], Callable[[], Any]]
    paper: int | None = None  # the speed-up that the Pkd-tree paper measures for such a job


uniform = cache(datasets.uniform)
varden = cache(datasets.varden)


@cache
def frames() -> list[datasets.Points]:
    return [datasets.lidar_frame(place) for place in range(11)]


@cache
def searched() -> KDTree:
    return KDTree(uniform(2 * M, 3))


@cache
def boxes() -> tuple[datasets.Points, ...]:
    stored, queries = datasets.boxes(2 * M, M // 2, clustered=False)
    return tuple(part.copy() for both in (stored, queries) for part in np.hsplit(both, 2))


def some_ids(n: int, count: int) -> Any:
    return np.random.default_rng(0).choice(n, count, replace=False)


def insert(points: datasets.Points, batch: datasets.Points) -> Callable[[], Any]:
    return partial(KDTree(points).insert, batch)


def delete_oldest_frame() -> Callable[[], Any]:
    return partial(KDTree(np.vstack(frames())).delete, np.arange(len(frames()[0])))


def weighted_counts() -> Callable[[], Any]:
    weights = uniform(2 * M, 1)[:, 0]
    return partial(searched().count_neighbors, searched(), [0.005, 0.01], weights=weights)


def neighbors(cutoff: float = 0.0288, **options: Any) -> Callable[[], Any]:
    return partial(pkdtree.neighbor_list, uniform(M // 2, 3), cutoff, cell=1, **options)


JOBS = [
    Job("Build 1M", lambda: partial(KDTree, uniform(M, 3))),
    Job("Build 10M", lambda: partial(KDTree, uniform(10 * M, 3)), 37),
    Job(
        "Insert a new random walk of 10% into 4M Varden points",
        lambda: insert(varden(4 * M, 3), varden(400_000, 3, 1)),
        25,
    ),
    Job(
        "Insert 1M points in 100 clusters into 10M",
        lambda: insert(uniform(10 * M, 3), datasets.blobs(M, 3, 100, 0.005)),
    ),
    Job(
        "Insert a lidar frame of 69K points into a map of ten",
        lambda: insert(np.vstack(frames()[:10]), frames()[10]),
    ),
    Job("Delete the oldest lidar frame", delete_oldest_frame),
    Job(
        "Insert 10% uniform points into 10M",
        lambda: insert(uniform(10 * M, 3), uniform(M, 3, 1)),
        59,
    ),
    Job(
        "Delete 1% of 10M by id",
        lambda: partial(KDTree(uniform(10 * M, 3)).delete, some_ids(10 * M, 100_000)),
    ),
    Job(
        "Delete 1% of 10M by coordinates",
        lambda: partial(KDTree(uniform(10 * M, 3)).delete_points, uniform(10 * M, 3)[:100_000]),
        52,
    ),
    Job(
        "Trim 10M points to a box of 90%",
        lambda: partial(
            KDTree(uniform(10 * M, 3)).delete_box, [0.1, 0, 0], [1, 1, 1], outside=True
        ),
    ),
    Job(
        "Move 10% of 2M",
        lambda: partial(
            KDTree(uniform(2 * M, 3)).move, some_ids(2 * M, 200_000), uniform(200_000, 3, 1)
        ),
    ),
    Job("k=1, 2M queries", lambda: partial(searched().query, uniform(2 * M, 3, 1))),
    Job("k=10, 2M queries", lambda: partial(searched().query, uniform(2 * M, 3, 1), 10)),
    Job(
        "Radius, 2M queries",
        lambda: partial(searched().query_radius, uniform(2 * M, 3, 1), 0.012),
    ),
    Job(
        "Counts within a radius, 2M queries",
        lambda: partial(searched().count_radius, uniform(2 * M, 3, 1), 0.012),
    ),
    Job(
        "GeoTree build, 2M places",
        lambda: partial(pkdtree.GeoTree, *(90 * uniform(2 * M, 2)).T.copy()),
    ),
    Job("Principal axes of 2M points, k=20", lambda: partial(searched().principal_axes, k=20)),
    Job(
        "Principal axes of 2M points, within a radius",
        lambda: partial(searched().principal_axes, r=0.012),
    ),
    Job(
        "Pairs of 2M points",
        lambda: partial(searched().query_pairs, 0.012, output_type="ndarray"),
    ),
    Job(
        "Pairs of 2M points, two neighbours each",
        lambda: partial(searched().query_pairs, 0.0062, output_type="ndarray"),
    ),
    Job("Thin 2M points", lambda: partial(searched().thin, 0.02)),
    Job("20K farthest of 2M points", lambda: partial(searched().farthest_points, 20_000)),
    Job("Neighbour list, 500K atoms", neighbors),
    Job("Neighbour list of two sets, 500K each", lambda: neighbors(other=uniform(M // 2, 3, 1))),
    Job("Neighbour lists of 10K systems", lambda: neighbors(0.5, batch=np.arange(M // 2) // 50)),
    Job(
        "Neighbour list from a skin, 500K atoms",
        lambda: neighbors(previous=neighbors(skin=0.003)()),
    ),
    Job(
        "Pair counts in 20 bins, 2M points",
        lambda: partial(searched().count_neighbors, searched(), np.linspace(0.001, 0.02, 20)),
    ),
    Job("Weighted counts, 2M points", weighted_counts),
    Job("DBSCAN, 2M points", lambda: partial(cluster.DBSCAN(0.01).fit, uniform(2 * M, 3))),
    Job(
        "Density peaks, 2M points",
        lambda: partial(cluster.DensityPeaks(0.012, n_clusters=10).fit, uniform(2 * M, 3)),
    ),
    Job(
        "Spanning tree, 2M points",
        lambda: partial(cluster.spanning_tree, uniform(2 * M, 3), min_samples=10),
    ),
    Job("HDBSCAN, 2M points", lambda: partial(cluster.HDBSCAN(10).fit, uniform(2 * M, 3))),
    Job("R-tree build, 2M boxes", lambda: partial(RTree, *boxes()[:2])),
    Job(
        "R-tree query, 500K boxes",
        lambda: partial(RTree(*boxes()[:2]).query_box, *boxes()[2:]),
    ),
]


def timed(call: Callable[[], Any], threads: int) -> float:
    with replay.pretended_cpus(threads):
        start = time.perf_counter()
        result = call()
        seconds = time.perf_counter() - start
    del result
    return seconds


@dataclass
class Result:
    seconds: float  # on one thread
    simulated: dict[int, replay.Simulated]  # by workers
    real: dict[int, float]  # speed-ups, by threads


def measure(job: Job) -> Result:
    """Takes turns between the thread counts, so that a noisy moment hits them all alike."""
    times: dict[int, list[float]] = {threads: [] for threads in (1, *REAL)}
    traces: dict[int, list[Any]] = {workers: [] for workers in sorted({CPUS, *SIMULATED})}
    for _ in range(ROUNDS):
        for threads, seconds in times.items():
            seconds.append(timed(job.prepare(), threads))
        for workers, events in traces.items():
            events.append(replay.trace(job.prepare(), workers))
    calls = {workers: replay.parse(replay.steadiest(events)) for workers, events in traces.items()}
    simulated = {
        workers: replay.simulate(calls[min(w for w in calls if w >= workers)], workers)
        for workers in {CPUS, *(PLOTTED if job.paper else SIMULATED)}
    }
    # Noise only ever adds time, so the best times give the steadiest ratio.
    real = {threads: min(times[1]) / min(seconds) for threads, seconds in times.items()}
    return Result(min(times[1]), simulated, real)


def row(job: Job, result: Result) -> str:
    cells = [job.name, f"{result.seconds * 1e3:.0f}"]
    for workers in SIMULATED:
        work, speed_up, parallelism = result.simulated[workers]
        cells += [f"**{speed_up:.1f}** ({work * 1e3:.0f}, {parallelism:.1f})"]
    cells.append(f"{result.simulated[CPUS].speed_up:.2f} / {result.real[CPUS]:.2f}")
    return f"| {' | '.join(cells)} |"


def summary(results: list[Result]) -> str:
    errors = [result.simulated[CPUS].speed_up / result.real[CPUS] - 1 for result in results]
    ranges = [
        f"{min(found):.0f} to {max(found):.0f} on {workers}"
        for workers in SIMULATED
        if (found := [result.simulated[workers].speed_up for result in results])
    ]
    return (
        f"The {len(results)} jobs have simulated speed-ups of {' workers, and '.join(ranges)}. On "
        f"{CPUS} real threads, the simulated speed-up differs from the real one by "
        f"{min(errors):+.0%} to {max(errors):+.0%}, and by {np.median(errors):+.0%} in the median."
    )


def plot(results: dict[str, Result]) -> None:
    chosen = [job for job in JOBS if job.paper]
    with figure("scaling", 1, len(chosen)) as axes:
        for ax, job in zip(axes, chosen, strict=True):
            result = results[job.name]
            ax.plot([1, PAPER_CORES], [1, PAPER_CORES], ":", color="grey", label="linear")
            ceiling = [result.simulated[workers].speed_up for workers in PLOTTED]
            ax.plot(PLOTTED, ceiling, label="simulated ceiling")
            ax.plot(*zip(*result.real.items(), strict=True), "o", label="real threads")
            ax.plot(PAPER_CORES, job.paper, "*", markersize=12, label="the paper, on 96 real cores")
            ax.set(xlabel="workers", ylabel="speed-up", xscale="log", yscale="log")
            ax.set_xticks(PLOTTED, map(str, PLOTTED))
            ax.set_yticks(PLOTTED, map(str, PLOTTED))
            ax.minorticks_off()
            ax.set_title(job.name, fontsize=9)
            ax.grid(alpha=0.3)
        axes[0].legend(fontsize=8)


def main(words: list[str]) -> None:
    lines = [
        "| Job | One thread, ms | Simulated on 16 | Simulated on 64 "
        f"| On {CPUS}: simulated / real |",
        "|---|--:|--:|--:|--:|",
    ]
    print(*lines, sep="\n")
    results = {}
    for job in JOBS:
        if not words or any(word.lower() in job.name.lower() for word in words):
            results[job.name] = measure(job)
            lines.append(row(job, results[job.name]))
            print(lines[-1], flush=True)
    if not words:
        write_section("benchmark-tables.md", "scaling", lines)
        write_section("benchmarks.md", "scaling", paragraph(summary(list(results.values()))))
        plot(results)


if __name__ == "__main__":
    main(sys.argv[1:])
