"""The Pkd-tree paper's Table 1 on tiles: `python3 dev.py billion [uniform] [varden] [POINTS]`.

It runs on this process's threads within 4 GB of private memory, in Dask's temporary directory, and
checks a sample of the answers by brute force.
"""

from __future__ import annotations

import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import datasets
import numpy as np

import pkdtree.dask

BLOCK = 2_000_000
MEMORY = 4 * 10**9
DISK_PER_POINT = 55  # bytes: an update that touches every tile keeps the old ones until it is done
PERCENTS = 0.01, 0.1, 1, 10
HITS_PER_CALL = 10**8  # All the hits together would not fit in memory.


def block(kind: str, size: int, seed: int) -> Any:
    """Each block of Varden is a set of random walks of its own."""
    if kind == "uniform":
        return np.random.default_rng(seed).random((size, 2), np.float32)
    return datasets.varden(size, 2, seed, shuffled=False).astype(np.float32)


def generated(kind: str, n: int, first_seed: int) -> Any:
    sizes = [min(BLOCK, n - start) for start in range(0, n, BLOCK)]
    make = partial(dask.delayed(block), kind)
    blocks = (da.from_delayed(make(s, first_seed + i), (s, 2), "f4") for i, s in enumerate(sizes))
    return da.concatenate(list(blocks))


def rectangles(tree: Any, centers: Any, wanted: Any) -> tuple[Any, Any, Any]:
    """Squares that hold about so many points, and their counts."""
    half = np.sqrt(wanted / len(tree)) / 2
    for _ in range(8):
        lo, hi = centers - half[:, None], centers + half[:, None]
        counts = tree.count_box(lo, hi)
        if np.quantile(np.abs(np.log(wanted / np.maximum(counts, 1))), 0.9) < 0.7:
            break
        half *= np.sqrt(wanted / np.maximum(counts, 1))
    return lo, hi, counts


def report_all(tree: Any, lo: Any, hi: Any, counts: Any) -> int:
    calls = np.array_split(lo[:, 0].argsort(), counts.sum() // HITS_PER_CALL + 1)
    return sum(len(tree.query_box(lo[rows], hi[rows]).indices) for rows in calls)


def in_boxes(points: Any, lo: Any, hi: Any) -> list[Any]:
    """By brute force. For each box, rows of an id and its point."""

    def of_block(some: Any, first: int) -> list[Any]:
        x, found = some[:, 0].astype(float), []
        for low, high in zip(lo, hi, strict=True):
            rows = np.flatnonzero((low[0] <= x) & (x <= high[0]))
            rows = rows[(low[1] <= (y := some[rows, 1].astype(float))) & (y <= high[1])]
            found.append(np.column_stack([first + rows, some[rows]]))
        return found

    tasks = (dask.delayed(of_block)(b, i * BLOCK) for i, (b,) in enumerate(points.to_delayed()))
    return [
        np.vstack(parts) for parts in zip(*dask.delayed(list)(list(tasks)).compute(), strict=True)
    ]


def check(tree: Any, points: Any, queries: Any, nearest: Any, lo: Any, hi: Any) -> None:
    reach = nearest[0][:, -1:] * 1.001
    found = in_boxes(points, np.vstack([queries - reach, lo]), np.vstack([queries + reach, hi]))
    for query, distances, ids, near in zip(queries, *nearest, found, strict=False):
        lengths = np.sqrt(((near[:, 1:] - query) ** 2).sum(axis=1))
        order = np.argsort(lengths, kind="stable")[:10]
        np.testing.assert_array_equal((distances, ids), (lengths[order], near[order, 0]))
    for hits, inside in zip(tree.query_box(lo, hi), found[len(queries) :], strict=True):
        np.testing.assert_array_equal(np.sort(hits), inside[:, 0])


def timed(name: str, call: Callable[..., Any], *arguments: Any) -> Any:
    start = time.perf_counter()
    result = call(*arguments)
    print(f"  {name}: {time.perf_counter() - start:.3g} s", flush=True)
    return result


def table_row(kind: str, n: int) -> None:
    print(f"{n:,} points, {kind}")
    points, rng = generated(kind, n, 0), np.random.default_rng(0)
    with timed("build", pkdtree.dask.KDTree, points) as tree:
        queries = points[: n // 100].compute()
        nearest = timed(f"10-NN of {len(queries):,}", tree.query, queries, 10)
        chosen = rng.choice(len(queries), 8)
        nearest = nearest[0][chosen], nearest[1][chosen]
        wanted = 10 ** rng.uniform(4, 6, 10**4) * n / 10**9
        lo, hi, counts = rectangles(tree, queries[rng.choice(len(queries), 10**4)], wanted)
        hits = timed(f"range report, {counts.sum():,} hits", report_all, tree, lo, hi, counts)
        assert hits == counts.sum()
        check(tree, points, queries[chosen].astype(float), nearest, lo[:2], hi[:2])
        print("  8 searches and 2 ranges equal brute force")
        for percent in PERCENTS:
            batch, first = generated(kind, int(n * percent / 100), 10**6), tree.n
            timed(f"insert {percent}%", tree.insert, batch)
            assert timed(f"delete {percent}%", tree.delete, np.arange(first, tree.n)) == len(batch)
        np.testing.assert_array_equal(tree.query(queries[chosen], 10), nearest)


def main(arguments: list[str]) -> None:
    n = next((int(float(word)) for word in arguments if word[0].isdigit()), 10**9)
    place = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    if (room := shutil.disk_usage(place).free // DISK_PER_POINT) < n:
        print(
            f"{n:,} points need {n * DISK_PER_POINT / 1e9:.0f} GB in {place}, so this scales down."
        )
        n = room // BLOCK * BLOCK
    if n < 10**6:
        sys.exit("This needs room for at least a million points.")
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    for kind in [word for word in arguments if word in ("uniform", "varden")] or [
        "uniform",
        "varden",
    ]:
        table_row(kind, n)


if __name__ == "__main__":
    main(sys.argv[1:])
