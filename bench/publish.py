"""Writes the manual's figures from the JSON of two or more runs: `publish.py FIRST SECOND`.

A benchmark is published if it has the marker `table`, whose argument is a key of TABLES.
"""

import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from manual import DOCS, paragraph, write_section
from table import Row, as_range, covering_range, losses, rows_of, table

PAGE = "benchmark-tables.md"


class Table(NamedTuple):
    title: str
    text: str
    summarized: bool = True  # whether its rows share a kind of rival, so that one range suits them


TABLES = {
    "real build": Table("Building on real 2-D and 3-D data", "Points come in the files' order."),
    "real search": Table(
        "Nearest neighbours in real 2-D and 3-D data",
        "One lidar scan of the pair is queried with the other. The other sets are queried with "
        "themselves, or with a copy that is shifted by about the points' spacing, as in scan "
        "matching. For `k` above 10, there are only as many queries as give 2M neighbours.",
    ),
    "whole jobs": Table(
        "Whole jobs against specialist libraries",
        "These include the build. The last two are on uniform points.",
    ),
    "synthetic build": Table("Building on synthetic data", "The points are shuffled."),
    "shuffled": Table(
        "Shuffled queries",
        "The 4M sets have 1M queries, and the 1M sets in 2-D and 3-D have 250K. 1-D has 200K, "
        "4-D 100K, 6-D 25K and 9-D 5K.",
    ),
    "in order": Table(
        "Queries that are already in spatial order",
        "The depth image is a made-up one of 640 x 480 pixels. The lattice is queried from the "
        "centres of its cells.",
    ),
    "range": Table(
        "Range report and count",
        "250K uniform 3-D points. A ball holds about 30 of them. SciPy and scikit-learn "
        "have no boxes, so they search cubes with `p=inf`.",
    ),
    "pairs": Table(
        "Pairs, other norms and periodic boxes",
        "250K uniform 3-D points, with about 30 in range, unless a row says otherwise. "
        "`p=3` has 100K.",
    ),
    "awkward": Table(
        "Duplicates, masks and far queries",
        "The duplicates are 1,000 copies each of 1,000 points, with 10K queries. There are 20K far "
        "queries. With a mask, SciPy builds a tree of the visible points.",
    ),
    "wide": Table("Many dimensions", "The searches of 100K points have 1,000 queries."),
    "embeddings": Table(
        "Embeddings",
        "float32 rows in 20 blobs. scikit-learn uses brute force, and under the cosine it measures "
        "in float32. DBSCAN's `eps` is the median distance to the 20th neighbour.",
    ),
    "small": Table("Small calls", "Single queries search 100K points, and the loop of them 250K."),
    "numba": Table(
        "Loops in Numba",
        "Uniform 3-D points, on one thread, without the time to compile. Each dependent query is a "
        "short step from the point that the last one found. numba-kdtree cannot insert. The gain "
        "from `prange` is [further down](#one-call-of-pkdtree-against-another).",
    ),
    "updates": Table(
        "Inserting and deleting against a rebuild",
        "A batch is compared with the fastest peer's rebuild of the 4M tree. A *first* delete "
        "finds nothing prepared; a *later* one of 1% uses the [directory of ids](updates.md#cost). "
        "Each frame of the sliding map inserts 139K lidar points, trims the map to a box, and "
        "queries the next frame; its update is the first two steps. The last lines "
        "below the table give resident memory for 3-D float64 points, beyond the input.",
    ),
    "sampling": Table(
        "Thinning and farthest points",
        "Times include the build. The loop calls `pkdtree.numba.within` from each kept point. "
        "fpsample's bucket method has one thread, and its best height.",
    ),
    "rtree": Table(
        "Boxes in an R-tree",
        "1M 2-D boxes, with 100K query boxes of about 35 hits, or 20K query points. shapely's "
        "`STRtree` has one thread.",
    ),
    "neighbor lists": Table(
        "Neighbour lists",
        "Each call gives `i`, `j`, shifts and distances, with about 50 neighbours for each atom. "
        "neighborlist-rs gives no distances.",
    ),
    "pair counts": Table(
        "Pair counts",
        "`count_neighbors` of a tree with itself, with the build, in the unit cube. The 40 bins "
        "are even and reach 0.08; the 15 are logarithmic and reach 0.04.",
    ),
    "clustering": Table(
        "Clustering",
        "Unless a row says otherwise, DBSCAN has 1M Varden points and `min_samples=10`, and `eps` "
        "is the median distance to the 20th neighbour. The ARI table gives the adjusted Rand index "
        "against published labels. It uses that same rule for `eps` and `d_cut`, and HDBSCAN "
        "has `min_cluster_size=20`. Only the number of density peaks is taken from the labels; the "
        "GPS set has none.",
    ),
    "drop-ins": Table(
        "The drop-ins and the globe", "Estimators are timed from fit to prediction, on 3-D points."
    ),
    "dask": Table(
        "Tiles against one tree in memory",
        "Dask's tasks run on this process's threads, and the tiles are on a local disk.",
    ),
    "own": Table(
        "One call of pkdtree against another",
        "No peer moves points, finds density peaks or simulates PIM.",
        False,
    ),
}
HEADLINE = {
    "airborne lidar, shifted": "real",
    "lidar scan pair": "real",
    "GPS fixes": "real",
    "letters 16-D": "real",
    "4M uniform 3-D, in order": "synthetic",
    "4M uniform 3-D": "synthetic, shuffled",
}


def link(title: str) -> str:
    return f"{PAGE}#{title.lower().replace(',', '').replace(' ', '-')}"


def in_table(rows: list[Row], key: str) -> list[Row]:
    return [row for row in rows if row.info("table") == key]


def machine(run: dict[str, Any]) -> str:
    info, ours = run["machine_info"], run["pkdtree"]
    return (
        f"{info['cpu']['brand_raw']}, {info['cpu']['count']} CPUs, {info['system']} and Python "
        f"{info['python_version']}, with {ours['threads']} threads for each library"
    )


def all_tables(rows: list[Row], run: dict[str, Any], notes: dict[str, list[str]]) -> list[str]:
    versions = ", ".join(" ".join(pair) for pair in run["pkdtree"]["versions"].items())
    lines = paragraph(f"The machine: {machine(run)}. Versions: {versions}.")
    for key, (title, text, _) in TABLES.items():
        lines += [f"## {title}", "", *paragraph(text), *table(in_table(rows, key)), ""]
        lines += [*notes[key], ""] if notes.get(key) else []
    return lines


def list_of_losses(rows: list[Row]) -> str:
    lost = [f"{row.info('name')} ({as_range(*row.quoted())})" for row in losses(rows)]
    return "; ".join(lost) or "none"


def summary(rows: list[Row]) -> list[str]:
    lines = ["| Your work | Times as fast |", "|---|--:|"]
    for key, (title, _, summarized) in TABLES.items():
        if summarized:
            lines.append(f"| [{title}]({link(title)}) | {covering_range(in_table(rows, key))} |")
    return [
        *lines,
        "",
        *paragraph(f"**Where a peer is over 5% faster:** {list_of_losses(rows)}."),
    ]


def draw_headline(rows: list[Row]) -> None:
    """A row that varies is drawn as its spread: solid to the low end, and pale to the high one."""
    named = {row.info("name"): row for row in rows}
    drawing, ax = plt.subplots(figsize=(10, 3), layout="constrained")
    for place, work in enumerate(("k=1", "k=10")):
        ranges = [named[f"{name}: {work}"].quoted() for name in HEADLINE]
        low, high = np.transpose(ranges)
        xs = np.arange(len(ranges)) + 0.42 * (place - 0.5)
        ax.bar(xs, low, 0.42, color=f"C{place}", label=work)
        bars = ax.bar(xs, high, 0.42, color=f"C{place}", alpha=0.35)
        ax.bar_label(bars, [as_range(*ends) for ends in ranges], fontsize=8)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set_xticks(range(len(HEADLINE)), [f"{n}\n({kind})" for n, kind in HEADLINE.items()], size=9)
    ax.set(ylabel="times as fast as the fastest peer")
    ax.margins(y=0.1)
    ax.legend(loc="upper left", ncols=2)
    drawing.savefig(DOCS / "img" / "headline.png", dpi=90)


def main(paths: list[str]) -> None:
    runs = [json.loads(Path(path).read_text("utf-8")) for path in paths]
    rows = [row for row in rows_of(runs) if row.info("table")]
    if lone := [row.info("name") for row in rows if len(row.entries) < 2]:
        sys.exit(f"A figure needs two runs, and these have one: {lone}")
    if differing := {row.info("table") for row in rows} ^ set(TABLES):
        sys.exit(f"These tables are unknown or have no rows; was --data given? {sorted(differing)}")
    notes = {key: lines for run in runs for key, lines in run["pkdtree"]["notes"].items()}
    write_section(PAGE, "tables", all_tables(rows, runs[0], notes))
    write_section("benchmarks.md", "summary", summary(rows))
    figure = (
        f"On real lidar scans and GPS fixes, it finds nearest neighbours "
        f"**{covering_range(in_table(rows, 'real search'))} times as fast** as the fastest of "
        f"SciPy, pykdtree, napf and flannrust, on {runs[0]['pkdtree']['threads']} threads of "
        f"a virtual {runs[0]['machine_info']['cpu']['brand_raw']}."
    )
    write_section("../README.md", "figure", paragraph(figure))
    draw_headline(rows)


if __name__ == "__main__":
    main(sys.argv[1:])
