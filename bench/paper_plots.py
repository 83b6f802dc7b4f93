"""Draws a saved run of test_paper.py, and lists its losses in the manual: `paper_plots.py RUN`."""

import json
import sys
from pathlib import Path
from typing import Any

from libraries import OURS
from manual import paragraph, write_section
from plotting import figure
from table import Row, as_range, rows_of

# Each picture: its rows of panels, and the figures of test_paper.py that it holds.
PICTURES = {
    "paper-updates": (1, ["batch %"]),
    "paper-ranges": (1, ["output size"]),
    "paper-distributions": (1, ["k"]),
    "paper-dimensions": (2, ["dimensions"]),
    "paper-balance": (1, ["alpha", "steps"]),
}


def peer_times(row: Row) -> dict[str, float]:
    return {name: time for name, time in row.info("rivals").items() if not name.startswith("our ")}


def series_of(rows: list[Row]) -> dict[str, dict[str, float]]:
    """Microseconds by x: ours, those of our own baselines, and the fastest peer's at each x."""
    series: dict[str, dict[str, float]] = {}
    for row in rows:
        peers = peer_times(row)
        times = {OURS: row.seconds(), **({"fastest peer": min(peers.values())} if peers else {})}
        times |= {name: time for name, time in row.info("rivals").items() if name not in peers}
        for name, seconds in times.items():
            series.setdefault(name, {})[f"{row.info('x'):g}"] = 1e6 * seconds / row.info("per")
    return series


def draw(ax: Any, rows: list[Row]) -> None:
    styles = {OURS: "C0o-", "fastest peer": "C1s-"}
    for name, times in series_of(rows).items():
        ax.plot(list(times), list(times.values()), styles.get(name, "k:"), markersize=4, label=name)
    ax.set(xlabel=rows[0].info("figure"), ylabel="µs a call or query", yscale="log")
    ax.set_title(rows[0].info("panel"), fontsize=10)
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8, framealpha=0.4)
    if rows[0].info("rebuilt") is not None:
        bars = ax.twinx()
        bars.bar(range(len(rows)), [row.info("rebuilt") for row in rows], color="C2", alpha=0.2)
        bars.set(ylabel="times that a point is rebuilt (bars)")


def summary(rows: list[Row]) -> str:
    ratios: list[float] = []
    losses: dict[str, dict[str, float]] = {}
    for row in filter(peer_times, rows):
        ratios.append(ratio := min(peer_times(row).values()) / row.seconds())
        if ratio < 1:
            panel = f"{row.info('panel')}, {row.info('figure')}"
            losses.setdefault(panel, {})[f"{row.info('x'):g}"] = ratio
    lost = "; ".join(
        f"{panel} {', '.join(by_x)} ({as_range(min(by_x.values()), max(by_x.values()))})"
        for panel, by_x in losses.items()
    )
    return (
        f"On {rows[0].info('points'):,} points, in one run, pkdtree is "
        f"{as_range(min(ratios), max(ratios))} times as fast as the fastest peer "
        f"in these {len(ratios)} cases. **Where a peer is faster:** {lost or 'none'}."
    )


def main(paths: list[str]) -> None:
    rows = rows_of(json.loads(Path(path).read_text("utf-8")) for path in paths)
    for picture, (height, figures) in PICTURES.items():
        panels: dict[str, list[Row]] = {}
        for row in rows:
            if row.info("figure") in figures:
                panels.setdefault(row.info("panel"), []).append(row)
        if not panels:
            sys.exit(f"The run has nothing for {picture}, so the manual is incomplete.")
        with figure(picture, height, len(panels) // height) as axes:
            for ax, shown in zip(axes, panels.values(), strict=True):
                draw(ax, shown)
    write_section("benchmarks.md", "paper", paragraph(summary(rows)))


if __name__ == "__main__":
    main(sys.argv[1:])
