"""Rows of a table, made from the entries of pytest-benchmark's JSON."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

HEAD = ["| Work | pkdtree, ms | Against | Times as fast | Spread |", "|---|--:|---|--:|--:|"]
REPEATS_WITHIN = 1.25  # two runs whose medians differ by more give no single figure


def rounded(number: float) -> str:
    return f"{number:.0f}" if number >= 9.95 else f"{number:#.2g}"


def as_range(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys([rounded(low), rounded(high)]))


@dataclass
class Row:
    """One benchmark, with an entry for each run that has it."""

    entries: list[dict[str, Any]]

    def info(self, key: str) -> Any:
        return self.entries[0]["extra_info"].get(key)

    def each_run(self, key: str) -> Any:
        return np.array([entry["extra_info"][key] for entry in self.entries])

    def seconds(self) -> float:
        medians = [entry["stats"]["median"] for entry in self.entries]
        return float(np.median(medians / self.each_run("calls")))

    def ratio(self) -> float:
        """The fastest rival's time over ours."""
        return float(np.median(self.each_run("ratio")))

    def varies(self) -> bool:
        ratios = self.each_run("ratio")
        return bool(ratios.max() > REPEATS_WITHIN * ratios.min())

    def spread(self) -> tuple[float, float]:
        """Holds the middle half of the rounds of every run."""
        return float(self.each_run("spread").min()), float(self.each_run("spread").max())

    def quoted(self) -> tuple[float, float]:
        """What may be said of the row elsewhere: its ratio, or its spread if the ratio varies."""
        return self.spread() if self.varies() else (self.ratio(), self.ratio())

    def line(self) -> str:
        cells = [self.info("name"), rounded(1e3 * self.seconds()), "", "", ""]
        if rival := self.info("rival"):
            ratio = "varies" if self.varies() else rounded(self.ratio())
            cells[2:] = rival, ratio, as_range(*self.spread())
        return f"| {' | '.join(cells)} |"


def rows_of(runs: Iterable[dict[str, Any]]) -> list[Row]:
    """Joins the entries that saved runs have for each benchmark."""
    rows: dict[str, Row] = {}
    for run in runs:
        for entry in run["benchmarks"]:
            rows.setdefault(entry["fullname"], Row([])).entries.append(entry)
    return list(rows.values())


def table(rows: Sequence[Row]) -> list[str]:
    return [*HEAD, *(row.line() for row in rows)]


def covering_range(rows: Sequence[Row]) -> str:
    ends = [end for row in rows if row.info("rival") for end in row.quoted()]
    return as_range(min(ends), max(ends))


def losses(rows: Sequence[Row]) -> list[Row]:
    """The rows in which a peer is, or may be, over 5% faster. Our own calls begin with "our"."""
    return [
        row
        for row in rows
        if not (row.info("rival") or "our ").startswith("our ") and row.quoted()[0] < 0.95
    ]


def missed_targets(rows: Sequence[Row]) -> list[str]:
    return [
        f"Below its target of {row.info('target'):.3g}x: {row.info('name')}, at {row.ratio():.3g}x"
        for row in rows
        if row.info("target") and row.ratio() < row.info("target")
    ]
