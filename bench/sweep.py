"""A seeded random walk over everyday jobs, timed beside SciPy: `sweep.py [CASES [SEED]]`.

It lists the worst ratios, each timed again at length, and the jobs whose peak memory is the most
above SciPy's. It draws all the ratios in build/sweep.png.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import awkward
import datasets
import matplotlib.pyplot as plt
import memory
import numpy as np
import scipy.spatial
from numpy.testing import assert_allclose
from timing import by_turns

import pkdtree

THREADS = pkdtree.build_info()["workers"]
MOST_WORK = 1.5e7  # coordinates that SciPy compares in one job, roughly: about 0.1 s
MOST_AWKWARD = 50_000  # points
SHAPES = {
    "uniform": lambda rng, n, m: rng.random((n, m)),
    "normal": lambda rng, n, m: (0.5 + 0.1 * rng.normal(size=(n, m))) % 1,
    "clusters": lambda rng, n, m: datasets.varden(n, m, int(rng.integers(99))) % 1,
    "sheet": lambda rng, n, m: rng.random((n, 2)) @ rng.random((2, m)) / 2,
    "rounded": lambda rng, n, m: rng.integers(0, 100, (n, m)) / 100,
}
# What each method is given, and a number that both libraries must agree on.
METHODS: dict[str, Callable[..., Any]] = {
    "build": lambda c, t, other, w: type(t)(c.points, boxsize=c.boxsize).n,
    "query": lambda c, t, other, w: t.query(c.queries, c.k, p=c.p, workers=w)[0],
    "query_ball_point": lambda c, t, other, w: len(
        t.query_ball_point(c.queries, c.r, c.p, workers=w)
    ),
    "return_length": lambda c, t, other, w: t.query_ball_point(
        c.queries, c.r, c.p, workers=w, return_length=True
    ),
    "query_pairs": lambda c, t, other, w: len(t.query_pairs(c.r, c.p, output_type="ndarray")),
    "query_ball_tree": lambda c, t, other, w: len(t.query_ball_tree(other, c.r, c.p)),
    "count_neighbors": lambda c, t, other, w: t.count_neighbors(other, c.r, c.p),
    "sparse_distance_matrix": lambda c, t, other, w: (
        t.sparse_distance_matrix(other, c.r, c.p, output_type="coo_matrix").nnz
    ),
}


@dataclass
class Case:
    method: str
    points: np.ndarray
    queries: np.ndarray
    k: int
    r: float
    p: float
    boxsize: float | None
    label: str


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number])

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    method, shape = pick("query", "query", *METHODS), pick(pick(*SHAPES), pick(*awkward.SHAPES))
    m, k = pick(1, 2, 2, 3, 3, 3, 4, 6, 8, 12, 20, 50), pick(1, 1, 2, 5, 10, 30, 100)
    p, boxsize = pick(2, 2, 2, 2, 1, np.inf, 3), pick(None, None, None, 1.0)
    n, batch = int(10 ** rng.uniform(1, 6)), int(10 ** rng.uniform(0, 5))
    if shape in awkward.SHAPES:
        # Copies of a point are all within any radius of each other, and make SciPy slow.
        m, boxsize = awkward.SHAPES[shape](rng, 2).shape[1], None
        n, batch = min(n, MOST_AWKWARD if method in ("build", "query") else 2000), min(batch, 500)
    # Jobs shrink until SciPy finishes them soon.
    n = min(n, 3_000_000 // m)

    def each() -> float:
        return m * min(n, (20 + k) * 2 ** (0.8 * m)) * (10 if p == 3 else 1)

    while method == "query_pairs" and n * each() > MOST_WORK:
        n //= 2
    batch = max(1, min(batch, int(MOST_WORK / each())))
    dtype = pick(np.float64, np.float64, np.float32)
    if shape in awkward.SHAPES:
        everything = rng.permutation(awkward.SHAPES[shape](rng, n + batch)).astype(dtype)
    else:
        everything = np.minimum(SHAPES[shape](rng, n + batch, m), 0.999999).astype(dtype)
    points, queries = everything[:n], everything[n:]
    # A radius that finds about k points, and that no distance equals.
    reach = pkdtree.KDTree(points, boxsize=boxsize).query(queries[:20], [min(k, n)], p=p)[0]
    label = f"{method}: {shape} {n} x {m} {dtype.__name__}, batch {batch}, k={k}, p={p}"
    label += ", periodic" if boxsize else ""
    return Case(method, points, queries, k, np.median(reach) * 1.000123, p, boxsize, label)


def jobs(case: Case, kind: type, *workers: int | None) -> list[Callable[[], Any]]:
    tree, other = (kind(x, boxsize=case.boxsize) for x in (case.points, case.queries))
    return [lambda w=w: METHODS[case.method](case, tree, other, w) for w in workers]


def ratio(case: Case, seconds: float) -> float:
    """SciPy's time, with its faster number of threads, over ours with the default."""
    threaded = case.method in ("query", "query_ball_point", "return_length")
    (ours,) = jobs(case, pkdtree.cKDTree, None)
    theirs = jobs(case, scipy.spatial.cKDTree, *((1, THREADS) if threaded else (1,)))
    assert_allclose(ours(), theirs[-1](), rtol=1e-12, err_msg=case.label)
    times = by_turns(
        {"ours": ours} | {f"scipy {i}": job for i, job in enumerate(theirs)}, seconds, 1
    )
    mine = times.pop("ours")
    return min(times.values()) / mine


def peak_megabytes(case: Case, kind: type) -> float:
    """Of the job together with the builds of its trees."""
    return memory.peak_bytes(lambda: jobs(case, kind, THREADS)[0]()) / 1e6


def main(count: int = 500, seed: int = 0) -> None:
    rows, peaks = [], []
    for number in range(count):
        case = draw(seed, number)
        found = ratio(case, 0.01)
        rows.append((ratio(case, 0.3) if found < 1.5 else found, number, case.label))
        if memory.MEASURABLE:
            ours, theirs = (peak_megabytes(case, x.cKDTree) for x in (pkdtree, scipy.spatial))
            line = f"{ours:5.0f} MB, SciPy {theirs:3.0f}, input {case.points.nbytes / 1e6:2.0f}"
            peaks.append((ours - theirs, f"{line}  case {number}  {case.label}"))
    rows.sort()
    for found, number, label in rows[:20]:
        print(f"{found:5.2f}x  case {number}  {label}")
    for _, line in sorted(peaks, reverse=True)[:10]:
        print(line)
    ratios = np.array([row[0] for row in rows])
    print(f"{(ratios < 1).sum()} of {count} are slower than SciPy; median {np.median(ratios):.1f}x")

    figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, count)
    ax.plot(
        ratios, [list(METHODS).index(row[2].split(":")[0]) for row in rows] + jitter, ".", alpha=0.6
    )
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel=f"times as fast as SciPy, in each of {count} random jobs")
    ax.set_yticks(range(len(METHODS)), METHODS)
    ax.invert_yaxis()
    picture = Path(__file__).parent.parent / "build" / "sweep.png"
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
