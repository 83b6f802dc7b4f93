"""The experiments behind the plots in docs/img: `python3 dev.py figures [NAMES]`.

Each prints its numbers and redraws its plot. The PIM ones are counts, the same on any machine.
"""

import sys
import timeit
from collections.abc import Callable
from functools import partial

import datasets
import numpy as np
from diagrams import build_steps, pim_groups
from manual import write_section
from paths import forced, path_table
from pim_figures import pim_rtree, pim_scaling, pim_seconds, pim_table, pim_trades
from plotting import figure, panel
from timing import by_turns

from pkdtree import KDTree


def milliseconds(work: Callable[[], object], **constants: int) -> float:
    """The best of three, with some of the engine's constants changed."""
    return 1e3 * min(forced(partial(timeit.repeat, work, number=1, repeat=3), constants))


def one_by_one(tree: KDTree, strategy: str, **constants: int) -> float:
    """Microseconds a query."""
    queries = datasets.uniform(100, tree.m, seed=1)
    return 10 * milliseconds(
        lambda: [tree.query(x, 5, strategy=strategy) for x in queries], **constants
    )


def strategies() -> None:
    """Hering's experiment: 100K points, 5-NN, one query at a time."""
    dims = [1, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20]
    trees = {m: KDTree(datasets.uniform(100_000, m)) for m in dims}
    with figure("strategies", 1, 3) as axes:
        times = {
            s: [one_by_one(trees[m], s) for m in dims]
            for s in ("tree", "cooperative", "scan", "auto")
        }
        panel(axes[0], dims, times, "dimensions", "µs a query", log=True)
        for ax, constant, values, label in (
            (axes[1], "node_queues", [1, 2, 3, 4, 8], "node queues"),
            (axes[2], "scan_size", [64, 280, 1024, 4096, 8192, 32768], "scan size, points"),
        ):
            times = {
                f"{m}-D": [one_by_one(trees[m], "cooperative", **{constant: v}) for v in values]
                for m in (10, 14)
            }
            panel(ax, values, times, label, "µs a cooperative query")


def ablations() -> None:
    """Figure 7 of the Pkd-tree paper."""
    points = datasets.uniform(4_000_000, 3)
    with figure("ablations", 1, 1) as axes:
        steps: dict[str, dict[str, int]] = {
            "exact medians": {"samples_per_bucket": 0},
            **{str(levels): {"sieve_levels": levels} for levels in (1, 2, 4, 6, 8)},
        }
        times = [milliseconds(lambda: KDTree(points), **constants) for constants in steps.values()]
        panel(
            axes[0],
            ["exact", *list(steps)[1:]],
            {"build": times},
            "levels a sieve, sampled",
            "build of 4M points, ms",
            log=True,
        )


def neighbors() -> None:
    """The cost of a query for every size of k."""
    ks = np.unique(np.geomspace(1, 1000, 70).round().astype(int)).tolist()
    with figure("k", 1, 1) as axes:
        for name, make in (("uniform", datasets.uniform), ("Varden", datasets.varden)):
            points = make(200_000, 3)
            tree, queries = KDTree(points), points[np.argsort(points[:, 0])[:20_000]]
            jobs = {str(k): partial(tree.query, queries, k) for k in ks}
            times = [1e6 * time / len(queries) for time in by_turns(jobs, rounds=4).values()]
            print(name, *(f"{k}: {time:.3g}" for k, time in zip(ks, times, strict=True)))
            axes[0].loglog(ks, times, ".-", label=name)
        axes[0].set(xlabel="k", ylabel="µs a query")
        axes[0].legend()


def paths() -> None:
    """Writes the table in docs/architecture.md."""
    write_section("architecture.md", "paths", list(path_table()))


FIGURES = {
    f.__name__: f
    for f in (
        neighbors,
        strategies,
        ablations,
        pim_table,
        pim_scaling,
        pim_trades,
        pim_rtree,
        pim_seconds,
        paths,
        build_steps,
        pim_groups,
    )
}

if __name__ == "__main__":
    if sys.argv[1:] == ["pim"]:
        sys.argv[1:] = [name for name in FIGURES if name.startswith("pim_")]
    if unknown := set(sys.argv[1:]) - set(FIGURES):
        sys.exit(f"unknown figures {sorted(unknown)}: choose from {', '.join(FIGURES)}")
    for wanted in sys.argv[1:] or FIGURES:
        FIGURES[wanted]()
