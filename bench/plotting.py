"""What the figures share."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from manual import DOCS

Series = dict[str, Sequence[float]]


def panel(ax: Any, xs: Sequence[Any], series: Series, x: str, y: str, log: bool = False) -> None:
    print(f"\n{y}, by {x}: {list(xs)}")
    for name, values in series.items():
        runs = np.atleast_2d(values)  # several give error bars
        means = runs.mean(axis=0)
        print(f"  {name}: {', '.join(f'{value:.4g}' for value in means)}")
        errors = np.abs([means - runs.min(axis=0), runs.max(axis=0) - means])
        labels, bars = [str(value) for value in xs], errors if len(runs) > 1 else None
        ax.errorbar(labels, means, bars, fmt="o-", markersize=4, label=name)
    ax.set(xlabel=x, ylabel=y, yscale="log" if log else "linear")
    if not log:
        ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.grid(alpha=0.3)
    if len(series) > 1:
        ax.legend(fontsize=8, framealpha=0.4)


@contextlib.contextmanager
def figure(name: str, rows: int, columns: int) -> Iterator[Any]:
    drawing, axes = plt.subplots(
        rows, columns, figsize=(4.2 * columns, 3.2 * rows), layout="constrained"
    )
    yield np.ravel(axes)
    drawing.savefig(DOCS / "img" / f"{name}.png", dpi=80)
