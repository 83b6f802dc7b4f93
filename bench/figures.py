"""The experiments behind the plots in docs/img: `python3 dev.py figures [NAMES]`.

Each prints its numbers and redraws its plot. The PIM ones are counts, the same on any machine.
"""

import contextlib
import re
import sys
import timeit
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import datasets
import matplotlib.pyplot as plt
import numpy as np

from pkdtree import KDTree, RTree, pim
from pkdtree._engine import core

DOCS = Path(__file__).resolve().parent.parent / "docs"
Series = dict[str, Sequence[float]]


def panel(ax: Any, xs: Sequence[Any], series: Series, x: str, y: str, log: bool = False) -> None:
    print(f"\n{y}, by {x}: {list(xs)}")
    for name, values in series.items():
        print(f"  {name}: {', '.join(f'{value:.4g}' for value in values)}")
        ax.plot([str(value) for value in xs], values, "o-", markersize=4, label=name)
    ax.set(xlabel=x, ylabel=y, yscale="log" if log else "linear")
    if not log:
        ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.grid(alpha=0.3)
    if len(series) > 1:
        ax.legend(fontsize=8)


@contextlib.contextmanager
def figure(name: str, rows: int, columns: int) -> Iterator[Any]:
    drawing, axes = plt.subplots(
        rows, columns, figsize=(4.2 * columns, 3.2 * rows), layout="constrained"
    )
    yield np.ravel(axes)
    drawing.savefig(DOCS / "img" / f"{name}.png", dpi=80)


def milliseconds(work: Callable[[], object], **knobs: int) -> float:
    """The best of three, with some of the engine's constants changed."""
    usual = core.knobs()
    names = ("levels", "samples", "queues", "scan_size")
    core.set_knobs(*(knobs.get(name, value) for name, value in zip(names, usual, strict=True)))
    try:
        return 1e3 * min(timeit.repeat(work, number=1, repeat=3))
    finally:
        core.set_knobs(*usual)


def one_by_one(tree: KDTree, strategy: str, **knobs: int) -> float:
    """Microseconds a query."""
    queries = datasets.uniform(100, tree.m, seed=1)
    return 10 * milliseconds(
        lambda: [tree.query(x, 5, strategy=strategy) for x in queries], **knobs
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
        for ax, knob, values, label in (
            (axes[1], "queues", [1, 2, 3, 4, 8], "node queues"),
            (axes[2], "scan_size", [64, 280, 1024, 4096, 8192, 32768], "scan size, points"),
        ):
            times = {
                f"{m}-D": [one_by_one(trees[m], "cooperative", **{knob: v}) for v in values]
                for m in (10, 14)
            }
            panel(ax, values, times, label, "µs a cooperative query")


def ablations() -> None:
    """Figures 7 and 9 of the Pkd-tree paper."""
    points = datasets.uniform(4_000_000, 3)
    with figure("ablations", 1, 3) as axes:
        steps: dict[str, dict[str, int]] = {
            "exact medians": {"samples": 0},
            **{str(levels): {"levels": levels} for levels in (1, 2, 4, 6, 8)},
        }
        times = [milliseconds(lambda: KDTree(points), **knobs) for knobs in steps.values()]
        panel(
            axes[0],
            ["exact", *list(steps)[1:]],
            {"build": times},
            "levels a sieve, sampled",
            "build of 4M points, ms",
            log=True,
        )

        alphas = [0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5]
        skewed = datasets.varden(500_000, 3)
        batches = np.split(skewed[np.argsort(skewed[:, 0])], 100)
        rebuilt, queries = [], []
        for alpha in alphas:
            tree = KDTree(np.empty((0, 3)), alpha=alpha)
            for batch in batches:
                tree.insert(batch)
            rebuilt.append(tree.stats().points_rebuilt / len(tree))
            queries.append(milliseconds(lambda tree=tree: tree.query(skewed, 10)))
        panel(axes[1], alphas, {"rebuilt": rebuilt}, "alpha", "times a point is rebuilt", log=True)
        panel(axes[2], alphas, {"k=10": queries}, "alpha", "500K queries afterwards, ms")


DESIGNS: dict[str, dict[str, Any]] = {
    "PIM-kd-tree": {},
    "hashing, no caches": {"cached_groups": 0, "push_pull": False},
    "one subtree a module": {"placement": "subtree", "push_pull": False},
}


def pim_sweep() -> None:
    """Leaves of 4 points and 20K queries; P = 256 and n = 200K unless they are what varies."""
    queries = datasets.uniform(20_000, 3, seed=1)

    def build(modules: int = 256, n: int = 200_000, **options: Any) -> tuple[pim.Machine, KDTree]:
        machine = pim.Machine(modules, **options)
        return machine, KDTree(datasets.uniform(n, 3), 4, backend=machine)

    def words(
        built: tuple[pim.Machine, KDTree], work: Any = pim.leaf_search, count: int = 20_000
    ) -> float:
        work(built[1], queries[:count])
        return built[0].last.words / count

    with figure("pim", 2, 3) as axes:
        sizes, modules = [10_000, 30_000, 100_000, 300_000, 1_000_000], [16, 64, 256, 1024, 2560]
        by_size = {name: [words(build(n=n, **o)) for n in sizes] for name, o in DESIGNS.items()}
        panel(axes[0], [f"{n // 1000}K" for n in sizes], by_size, "points", "words a leaf search")
        by_modules = {name: [words(build(p, **o)) for p in modules] for name, o in DESIGNS.items()}
        panel(axes[1], modules, by_modules, "modules", "words a leaf search")

        widths, times = [1, 0.3, 0.1, 0.01, 0.0001], {}
        for name, options in DESIGNS.items():
            machine, tree = build(**options)
            times[name] = []
            for width in widths:
                pim.leaf_search(tree, 0.3 * (1 - width) + width * queries)
                times[name].append(machine.last.communication_time)
        panel(axes[2], widths, times, "side of the queries' cube", "communication time", log=True)

        groups = [0, 1, 2, 3]
        built = [build(cached_groups=g) for g in groups]
        trade = {
            "stored, a point": [machine.words_stored.sum() / len(tree) for machine, tree in built],
            "sent, a leaf search": [words(pair) for pair in built],
        }
        panel(axes[3], groups, trade, "cached_groups", "words")

        costs: dict[str, list[float]] = {
            "build, a point": [],
            "10-NN query": [],
            "1% insert, a point": [],
            "the same, exact counters": [],
        }
        for n in sizes[:4]:
            pair = build(n=n)
            found = [pair[0].last.words / n, words(pair, lambda tree, x: tree.query(x, 10))]
            found += [
                words(p, KDTree.insert, n // 100) for p in (pair, build(n=n, counters="exact"))
            ]
            for column, value in zip(costs.values(), found, strict=True):
                column.append(value)
        panel(axes[4], [f"{n // 1000}K" for n in sizes[:4]], costs, "points", "words", log=True)
        stored = [machine.words_stored for machine, _ in (build(n=n) for n in sizes[:4])]
        space = {
            "mean module": [256 * w.mean() / n for w, n in zip(stored, sizes, strict=False)],
            "fullest module": [256 * w.max() / n for w, n in zip(stored, sizes, strict=False)],
        }
        panel(
            axes[5],
            [f"{n // 1000}K" for n in sizes[:4]],
            space,
            "points",
            "words stored, times P / n",
        )


def pim_rtree() -> None:
    """1M clustered boxes and 20K queries, counted."""
    bounds, queries = datasets.boxes(1_000_000, 20_000, clustered=True)
    modules = [512, 1024, 2048, 2540]
    results: dict[str, Series] = {"words to load": {}, "words to query": {}, "pim_time": {}}
    for name, placement in (("broadcast", "hash"), ("subtree", "subtree")):
        rows = []
        for count in modules:
            machine = pim.Machine(count, placement=placement)
            tree = RTree.from_bounds(bounds, backend=machine)
            loading = machine.last.words
            tree.count_box(queries[:, :2], queries[:, 2:])
            rows.append((loading, machine.last.words, machine.last.pim_time))
        for series, column in zip(results.values(), zip(*rows, strict=True), strict=True):
            series[name] = column
    with figure("pim-rtree", 1, 3) as axes:
        for ax, (label, series) in zip(axes, results.items(), strict=True):
            panel(ax, modules, series, "modules", label)


def headline() -> None:
    """Draws rows of the table in docs/benchmarks.md; it measures nothing."""
    text = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    rows = re.findall(
        r"^\| ((?:4M|1M uniform 9|airborne|lidar)[^|]*): (build|k=1|k=10) "
        r"\|.* ([\d.]+)x \|[^|]*\|$",
        text,
        re.MULTILINE,
    )
    drawing, ax = plt.subplots(figsize=(9, 3), layout="constrained")
    for place, work in enumerate(("build", "k=1", "k=10")):
        names, ratios = zip(
            *((name, float(r)) for name, kind, r in rows if kind == work), strict=True
        )
        bars = ax.bar(np.arange(len(names)) + 0.27 * (place - 1), ratios, 0.27, label=work)
        ax.bar_label(bars, fmt="%.1f", fontsize=8)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xticks=range(len(names)), xticklabels=names, ylabel="times the fastest peer")
    ax.margins(y=0.1)
    ax.legend()
    drawing.savefig(DOCS / "img" / "headline.png", dpi=90)


FIGURES = {f.__name__: f for f in (strategies, ablations, pim_sweep, pim_rtree, headline)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(FIGURES):
        sys.exit(f"unknown figures {sorted(unknown)}: choose from {', '.join(FIGURES)}")
    for wanted in sys.argv[1:] or FIGURES:
        FIGURES[wanted]()
