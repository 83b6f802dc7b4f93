"""The experiments behind docs/pim.md. They are counts, the same on any machine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import datasets
import numpy as np
from plotting import figure, panel

from pkdtree import KDTree, RTree, pim
from pkdtree.cluster import DBSCAN, DensityPeaks

P = 256
SEEDS = range(3)  # for error bars
QUERIES = datasets.uniform(20_000, 3, seed=1)
Built = tuple[pim.Machine, KDTree]


def build(n: int = 300_000, leafsize: int | None = None, **options: Any) -> Built:
    machine = pim.Machine(P, **options)
    return machine, KDTree(datasets.uniform(n, 3), leafsize, backend=machine)


def cost(built: Built, work: Callable[[KDTree], object]) -> pim.Cost:
    work(built[1])
    return built[0].last


def search(built: Built, queries: datasets.Points = QUERIES) -> pim.Cost:
    return cost(built, lambda tree: pim.leaf_search(tree, queries))


def table_rows(n: int) -> dict[str, tuple[pim.Cost, int]]:
    """Each operation's cost, and the points or queries that share it."""
    built = machine, _ = build(n)
    batch, plane = datasets.uniform(n // 100, 3, seed=2), datasets.uniform(n, 2)
    side = (1000 / n) ** (1 / 3)  # a box holds about 1,000 points
    boxes = QUERIES[:2000] * (1 - side), QUERIES[:2000] * (1 - side) + side
    peaks = DensityPeaks(2 / n**0.5, n_clusters=3, backend=machine)
    dbscan = DBSCAN(2 / n**0.5, min_samples=10, backend=machine)
    return {
        "construction": (machine.last, n),
        "leaf search": (search(built), len(QUERIES)),
        "10-NN": (cost(built, lambda tree: tree.query(QUERIES, 10)), len(QUERIES)),
        "10-NN, eps=1": (cost(built, lambda tree: tree.query(QUERIES, 10, 1)), len(QUERIES)),
        "box count": (cost(built, lambda tree: tree.count_box(*boxes)), len(boxes[0])),
        "box report": (cost(built, lambda tree: tree.query_box(*boxes)), len(boxes[0])),
        "insert 1%": (cost(built, lambda tree: tree.insert(batch)), len(batch)),
        "delete 1%": (cost(built, lambda tree: tree.delete(range(len(batch)))), len(batch)),
        "density peaks": (cost(built, lambda _: peaks.fit(plane)), n),
        "DBSCAN": (cost(built, lambda _: dbscan.fit(plane)), n),
    }


def pim_table() -> None:
    """A curve for each row of the PIM-kd-tree paper's Table 1."""
    sizes = [10_000, 30_000, 100_000, 300_000]
    labels, rows = [f"{n // 1000}K" for n in sizes], [table_rows(n) for n in sizes]
    with figure("pim", 3, 4) as axes:
        built = [build(n) for n in sizes]
        print("inner nodes in each group:", [tree._core.groups() for _, tree in built])
        space = {
            name: [P * measure(machine.words_stored) / len(tree) for machine, tree in built]
            for name, measure in (("mean module", np.mean), ("fullest module", np.max))
        }
        panel(axes[0], labels, space, "points", "space: words, times P / n")
        fields = {"words": "words", "modules' work": "pim_work", "host's work": "cpu_work"}
        for ax, name in zip(axes[1:-1], rows[0], strict=True):
            series = {
                label: [getattr(row[name][0], field) / row[name][1] for row in rows]
                for label, field in fields.items()
            }
            panel(ax, labels, series, "points", f"{name}, each")
        axes[-1].remove()


def with_seeds(measure: Callable[[int], dict[str, list[float]]]) -> dict[str, Any]:
    """Each series, with a row for each seed."""
    runs = [measure(seed) for seed in SEEDS]
    return {name: np.array([run[name] for run in runs]) for name in runs[0]}


def by_modules(modules: list[int], seed: int) -> dict[str, list[float]]:
    """Small leaves and no pulls, so that a search crosses every group on the modules."""
    words: dict[str, list[float]] = {"with caches": [], "cached_groups=0": []}
    for count in modules:
        for name, groups in zip(words, (None, 0), strict=True):
            machine = pim.Machine(count, cached_groups=groups, push_pull=False, seed=seed)
            tree = KDTree(datasets.uniform(100_000, 3), 4, backend=machine)
            words[name].append(search((machine, tree)).words / len(QUERIES))
    return words


def by_spots(spots: list[int], seed: int) -> dict[str, list[float]]:
    """Each cost of 10-NN queries in blobs of width 0.01, over that of uniform queries."""
    batch, ratios = P * 64, {}
    blobs = [datasets.blobs(batch, 3, count, 0.01, seed) for count in spots]
    for push_pull, fields in (
        (True, ("communication_time", "pim_time", "cpu_work")),
        (False, ("communication_time",)),
    ):
        built = build(push_pull=push_pull, seed=seed)
        even, *skewed = (
            cost(built, lambda tree, x=x: tree.query(x, 10)) for x in (QUERIES[:batch], *blobs)
        )
        for field in fields:
            name = field if push_pull else f"{field}, push_pull=False"
            ratios[name] = [getattr(each, field) / getattr(even, field) for each in skewed]
    return ratios


def print_extremes(modules: int, n: int) -> None:
    """The costs of a batch that is all one point, over those of a uniform batch."""
    uniform = datasets.uniform(modules * int(np.log2(modules)) ** 2, 3, seed=1)

    def costs(batch: datasets.Points) -> list[pim.Cost]:
        machine = pim.Machine(modules)
        built = machine, KDTree(datasets.uniform(n, 3), backend=machine)
        return [
            cost(built, lambda tree: tree.query(batch, 10)),
            cost(built, lambda tree: tree.insert(batch)),
            cost(built, lambda tree: tree.delete(range(n, n + len(batch)))),
        ]

    evens = costs(uniform)
    for place in (0.5, 0.3):
        print(f"\nall at {place}, on {modules} modules with {n:,} points:")
        spots = costs(np.full_like(uniform, place))
        for name, spot, even in zip(("10-NN", "insert", "delete"), spots, evens, strict=True):
            print(
                f"  {name}: communication_time",
                f"{spot.communication_time / even.communication_time:.2f},",
                f"pim_time {spot.pim_time / even.pim_time:.2f},",
                f"cpu_work {spot.cpu_work / even.cpu_work:.2f}",
                f"({spot.cpu_work / (even.cpu_work + even.pim_work):.2f} of all the work)",
            )


def pim_scaling() -> None:
    """Costs against P, and against the number of hot spots. Bars span the seeds."""
    modules, spots = [4, 16, 64, 256, 1024, 4096], [1, 3, 10, 30, 100, 300, 1000, 3000]
    with figure("pim-scaling", 1, 2) as axes:
        words = with_seeds(partial(by_modules, modules))
        panel(axes[0], modules, words, "modules", "words for a leaf search")
        ratios = with_seeds(partial(by_spots, spots))
        panel(axes[1], spots, ratios, "hot spots", "over the cost of uniform queries", log=True)
    for count, n in ((64, 100_000), (P, 300_000), (1024, 300_000)):
        print_extremes(count, n)


def pim_trades() -> None:
    """One setting changed at a time."""
    with figure("pim-trades", 2, 3) as axes:
        sides = [1, 0.3, 0.1, 0.01, 0.0001]
        designs: dict[str, dict[str, Any]] = {
            "PIM-kd-tree": {},
            'placement="subtree"': {"placement": "subtree"},
            "push_pull=False": {"push_pull": False},
            "cached_groups=0": {"cached_groups": 0},
        }
        costs = {}
        for name, options in designs.items():
            built = build(**options)
            costs[name] = [search(built, 0.3 * (1 - side) + side * QUERIES) for side in sides]
        for ax, field in zip(axes, ("communication_time", "cpu_work"), strict=False):
            series = {name: [getattr(c, field) for c in row] for name, row in costs.items()}
            panel(ax, sides, series, "side of the queries' cube", field, log=True)

        for ax, setting, values in (
            (axes[2], "cached_groups", [0, 1, 2, 3, 4]),
            (axes[3], "chunk", [1, 2, 4, 8, 16, 32]),
        ):
            trees = [build(200_000, 4, push_pull=False, **{setting: value}) for value in values]
            trade = {
                "stored, a point": [m.words_stored.sum() / len(tree) for m, tree in trees],
                "sent, a leaf search": [search(pair).words / len(QUERIES) for pair in trees],
                "busiest module, times P": [
                    P * search(pair).communication_time / len(QUERIES) for pair in trees
                ],
            }
            panel(ax, values, trade, setting, "words, with leaves of 4 and no pulls", log=True)

        # The theorems assume batches of at least P log P, or P log^2 P.
        batches = [P, P * 8, P * 64, P * 256]
        words: dict[str, list[float]] = {"insert": [], "insert, exact counters": [], "10-NN": []}
        balance: dict[str, list[float]] = {name: [] for name in words}
        for size in batches:
            batch, usual = datasets.uniform(size, 3, seed=2), build()
            near = cost(usual, lambda tree, batch=batch: tree.query(batch, 10))
            inserts = [
                cost(pair, lambda tree, batch=batch: tree.insert(batch))
                for pair in (usual, build(counters="exact"))
            ]
            for name, found in zip(words, (*inserts, near), strict=True):
                words[name].append(found.words / size)
                balance[name].append(P * found.communication_time / found.words)
        panel(axes[4], batches, words, "batch", "words each", log=True)
        panel(axes[5], batches, balance, "batch", "communication time, over words / P")


def rtree_costs(modules: int, placement: str) -> tuple[pim.Cost, pim.Cost]:
    """Of loading 1M clustered boxes, and of 20K queries."""
    bounds, queries = datasets.boxes(1_000_000, 20_000, clustered=True)
    machine = pim.Machine(modules, placement=placement)
    tree = RTree.from_bounds(bounds, backend=machine)
    loading = machine.last
    tree.count_box(queries[:, :2], queries[:, 2:])
    return loading, machine.last


def pim_rtree() -> None:
    modules = [512, 1024, 2540]
    ours = {
        name: [rtree_costs(count, placement) for count in modules]
        for name, placement in (("broadcast", "hash"), ("subtree", "subtree"))
    }
    words = {name: [query.words for _, query in costs] for name, costs in ours.items()}
    # The paper's protocol, as it describes it: a box is 2 words, every module answers every query
    # in half a word, and the baseline's subtrees go out again, here with each of the 2 batches.
    dense = [2.5 * 20_000 * count for count in modules]
    resent = [
        query + 2 * load.words / 2 for query, (load, _) in zip(dense, ours["subtree"], strict=True)
    ]
    words |= {"the paper's broadcast": dense, "the paper's subtree": resent}
    with figure("pim-rtree", 2, 2) as axes:
        loads = {name: [load.words for load, _ in costs] for name, costs in ours.items()}
        panel(axes[0], modules, loads, "modules", "words to load")
        panel(axes[1], modules, words, "modules", "words to query")
        times = {name: [query.pim_time for _, query in costs] for name, costs in ours.items()}
        panel(axes[2], modules, times, "modules", "pim_time")
        host = {
            f"{name}, to {step}": [pair[which].cpu_work for pair in costs]
            for name, costs in ours.items()
            for which, step in enumerate(("load", "query"))
        }
        panel(axes[3], modules, host, "modules", "cpu_work", log=True)


# The R-tree paper's Table III, broadcast design on 2,540 DPUs.
# Boxes: [(queries, kernel seconds, total seconds)].
SPORTS_AND_LAKES = {
    999_000: [
        (9998, 0.30, 1.10),
        (49_986, 1.50, 2.77),
        (99_971, 3.00, 4.85),
        (249_928, 7.52, 11.07),
    ],
    8_400_000: [
        (84_194, 3.61, 6.00),
        (420_967, 17.57, 23.85),
        (841_932, 35.92, 46.93),
        (2_104_829, 87.72, 112.90),
    ],
}
SYNTHETIC = {
    16_000_000: [
        (159_328, 1.55, 5.31),
        (798_037, 7.76, 17.49),
        (1_597_493, 15.54, 32.78),
        (3_998_921, 39.03, 79.26),
    ]
}


def pim_seconds() -> None:
    """Fits `pim.UPMEM` to Sports and Lakes, and checks it on Synthetic. Prints; draws nothing."""
    load, query = rtree_costs(2540, "hash")

    def padded(cost: pim.Cost) -> int:
        return 2540 * cost.communication_time - cost.broadcast_words

    def counts(table: dict[int, list[tuple[int, float, float]]]) -> tuple[Any, Any]:
        """Our counts are linear in the boxes and the queries, but for the broadcast headers."""
        rows = [
            (
                1,
                padded(load) * boxes / 1e6 + padded(query) * queries / 20_000,
                load.broadcast_words + query.broadcast_words * queries / 20_000,
                total - kernel,
            )
            for boxes, runs in table.items()
            for queries, kernel, total in runs
        ]
        return np.array(rows)[:, :3], np.array(rows)[:, 3]

    design, seconds = counts(SPORTS_AND_LAKES)
    print("setup, word, broadcast word:", np.linalg.lstsq(design, seconds, rcond=None)[0])
    upmem = pim.UPMEM
    for name, table in (("fitted", SPORTS_AND_LAKES), ("left out", SYNTHETIC)):
        design, seconds = counts(table)
        estimates = design @ [upmem.setup_seconds, upmem.word_seconds, upmem.broadcast_word_seconds]
        print(f"error of transfers, {name}:", *(f"{e:+.1%}" for e in estimates / seconds - 1))
    # Table IV counts the nodes and rectangles of this run. Its time of 23.48 s appears nowhere
    # else in the paper, and the transfers above are the totals less Table III's kernel times.
    _, kernel, _ = SPORTS_AND_LAKES[8_400_000][1]
    print("work:", kernel / ((19.3e9 + 5.28e9) / 2540))
    in_int32 = upmem.work_seconds * query.pim_time  # as the paper's modules compute
    print("µs a query on the modules, estimated for 1M boxes:", in_int32 / 0.02)
    for boxes, runs in (SPORTS_AND_LAKES | SYNTHETIC).items():
        print(f"  measured with {boxes:,}:", 1e6 * runs[-1][1] / runs[-1][0])
