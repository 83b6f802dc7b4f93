"""What each search path gains: one job, as planned and with that path forbidden."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from datasets import blobs, uniform
from table import rounded
from timing import take_turns

from pkdtree import GeoTree, KDTree, cluster
from pkdtree._engine import core


class Path(NamedTuple):
    name: str
    when: str
    job: str
    prepare: Callable[[], Callable[[], Any]]
    without: dict[str, Any]


def nearest(n: int, m: int, queries: int, k: int, **options: Any) -> Callable[[], Any]:
    return partial(KDTree(uniform(n, m)).query, uniform(queries, m, 1), k, **options)


def periodic(method: str, reach: float) -> Callable[[], Any]:
    tree = KDTree(uniform(100_000, 3), boxsize=1)
    return partial(getattr(tree, method), uniform(100_000, 3, 1), reach)


def antipodes() -> Callable[[], Any]:
    lat, lon = (np.array([48.8, 2.3]) + 0.1 * uniform(300_000, 2)).T
    return partial(GeoTree(lat, lon).query, -lat[:3000], lon[:3000] - 180)


def pairs(method: str, first: int, second: int, r: float, **options: Any) -> Callable[[], Any]:
    one, other = KDTree(uniform(first, 3)), KDTree(uniform(second, 3, 1))
    return partial(getattr(one, method), other, r, **options)


PATHS = [
    Path(
        "Ordering (`queries.cpp`)",
        "256 queries or more, unless a sample shows them in spatial order already",
        "500K shuffled queries, k=1",
        lambda: nearest(2_000_000, 3, 500_000, 1),
        {"order": False},
    ),
    Path(
        "Interleaved walks (`interleaved_walks.hpp`)",
        "Up to 32 Euclidean neighbours in 2-D or 3-D, where few queries share a leaf",
        "2,000 queries among 4M points, k=10",
        lambda: nearest(4_000_000, 3, 2000, 10),
        {"interleave_up_to": 0},
    ),
    Path(
        "Packets for neighbours (`knn/packet_search.cpp`)",
        "About 100 Euclidean queries or more, up to 8-D. For k=1 in open 2-D or 3-D, "
        "only with AVX-512 and a query for every four points; those are always ordered",
        "100K queries in open space, k=10",
        lambda: nearest(100_000, 3, 100_000, 10),
        {"packets": False},
    ),
    Path("", "", "The same in a periodic box", lambda: periodic("query", 10), {"packets": False}),
    Path(
        "Packets for radii (`range/ball_packets.hpp`)",
        "64 queries or more, up to 8-D, without `max_neighbors`",
        "100K queries in a periodic box, with 27 hits each",
        lambda: periodic("query_radius", 0.04),
        {"packets": False},
    ),
    Path(
        "Far queries walk alone (`traversal.hpp`)",
        "Queries that are further from the tree's box than it is wide",
        "A town from its antipode",
        antipodes,
        {"far_outside": False},
    ),
    Path(
        "Scan (`scan.cpp`)",
        "From 7-D up, once a query's walk has cost what a scan would",
        "500 queries in 24-D",
        lambda: nearest(50_000, 24, 500, 5),
        {"walk_budget": np.inf},
    ),
    Path(
        "Matrix filter (`matrix_filter.cpp`)",
        "A Euclidean scan for three queries or more",
        "The same",
        lambda: nearest(50_000, 24, 500, 5),
        {"matrix_filter": False},
    ),
    Path(
        "Threads divide the points (`driver.hpp`)",
        "A scan for fewer than 64 queries a thread",
        "8 queries in 32-D",
        lambda: nearest(400_000, 32, 8, 5, strategy="scan"),
        {"divide_points": False},
    ),
    Path(
        "Cooperative walk (`knn/cooperative.cpp`)",
        'A few costly queries, or `strategy="cooperative"`',
        "One query among 1M points in 16-D",
        lambda: nearest(1_000_000, 16, 1, 5),
        {"walk_budget": np.inf},
    ),
    Path(
        "Tree of the visible points (`driver.cpp`)",
        "Once a mask's hidden points have cost what building that tree would",
        "A mask that keeps 1%",
        lambda: nearest(400_000, 2, 50_000, 5, mask=np.arange(400_000) % 100 == 0),
        {"mask_budget": np.inf},
    ),
    Path(
        "All pairs (`pairs/all_pairs.cpp`)",
        "Two trees of up to about a hundred points",
        "50 points against 50",
        lambda: pairs("sparse_distance_matrix", 50, 50, 0.3, output_type="ndarray"),
        {"all_pairs": False},
    ),
    Path(
        "The second tree leads (`pairs/find_pairs.cpp`)",
        "The first tree is over four times as large",
        "500K points against 100",
        lambda: pairs("sparse_distance_matrix", 500_000, 100, 0.02, output_type="ndarray"),
        {"second_leads": False},
    ),
    Path(
        "Each pair once (`pairs/sparse_pairs.cpp`)",
        "`query_pairs` and half lists up to 8-D, with up to about 12 neighbours a point, "
        "or 40 beyond 3-D",
        "250K points, with 4 neighbours each",
        lambda: partial(KDTree(uniform(250_000, 3)).query_pairs, 0.0156, output_type="ndarray"),
        {"sparse_pairs": 0},
    ),
    Path(
        "Dual walk (`pairs/dual_walk.hpp`)",
        "Counting pairs within one radius, for trees of similar size up to 8-D",
        "100K points against 100K, with 3 pairs each",
        lambda: pairs("count_neighbors", 100_000, 100_000, 0.02),
        {"dual_walk": False},
    ),
    Path(
        "A leaf's frontier (`../cluster/hierarchy/frontier.hpp`)",
        "Three points or more of a leaf, in one component, that would each search, up to 32-D",
        "The spanning tree of 300K points in 40 blobs",
        lambda: partial(cluster.spanning_tree, blobs(300_000, 3, 40, 0.02)),
        {"frontier": False},
    ),
]


def forced(call: Callable[[], Any], choices: dict[str, Any]) -> Any:
    core.force_plan(**choices)
    try:
        return call()
    finally:
        core.force_plan()


def path_table() -> Iterator[str]:
    yield "| Path, in `cpp/search/` | Taken for | Job | Gain |"
    yield "|---|---|---|--:|"
    for path in PATHS:
        call = path.prepare()
        jobs = {"with": partial(forced, call, {}), "without": partial(forced, call, path.without)}
        times = take_turns(jobs, 0.7, 5)
        gain = rounded(float(np.median(np.divide(times["without"], times["with"]))))
        print(path.name, gain, flush=True)
        yield f"| {path.name} | {path.when} | {path.job} | {gain} |"
