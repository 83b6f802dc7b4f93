"""The explanatory pictures in the manual. They measure nothing."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from plotting import figure

BUCKET_COLORS = np.array(["#0072b2", "#e69f00", "#009e73", "#cc79a7"])
GROUP_COLORS = ["#0072b2", "#e69f00", "#009e73"]
FAINT = "#cccccc"

# The PIM tree is a complete binary tree in heap order: node 1 is the root, and the children of
# node i are 2i and 2i + 1.
MODULES = 32
LEVELS = 7
NODES = range(1, 2**LEVELS)
FIRST_LEAF = 2 ** (LEVELS - 1)


def draw_array(ax: Any, colors: Any, label: str) -> None:
    """The points' order in memory, as a strip under the unit square."""
    lefts = np.arange(len(colors)) / len(colors)
    ax.bar(lefts, 0.06, 1 / len(colors), bottom=-0.11, align="edge", color=colors)
    ax.text(0.5, -0.14, label, ha="center", va="top", fontsize=11)


def draw_cuts(ax: Any, x: float, ys: list[float]) -> None:
    ax.plot([x, x], [0, 1], color="black", linewidth=2.5)
    ax.hlines(ys, [0, x], [x, 1], color="black", linewidth=1.3)


def buckets_of(points: NDArray[np.float64], x: float, ys: list[float]) -> Any:
    right = (points[:, 0] >= x).astype(int)
    return 2 * right + (points[:, 1] >= np.take(ys, right))


def build_steps() -> None:
    """One round of construction, with a skeleton of two levels."""
    rng = np.random.default_rng(3)
    points = rng.beta([1.3, 1.6], [1.7, 1.6], (160, 2))
    points[:, 1] = 0.03 + 0.72 * points[:, 1] + 0.24 * points[:, 0]
    chosen = np.isin(np.arange(len(points)), rng.choice(len(points), 20, replace=False))
    sample = points[chosen]
    x = float(np.median(sample[:, 0]))
    ys = [float(np.median(sample[side, 1])) for side in (sample[:, 0] < x, sample[:, 0] >= x)]
    buckets = buckets_of(points, x, ys)
    titles = [
        "1. Sample\nPick a few points at random",
        "2. Skeleton\nSplit the sample at its medians",
        "3. Sieve\nMove every point to its bucket",
    ]
    with figure("build-steps", 1, 3) as axes:
        axes[0].figure.set_size_inches(11, 4.8)
        for ax, title in zip(axes, titles, strict=True):
            ax.add_patch(plt.Rectangle((0, 0), 1, 1, fill=False, color="grey"))
            ax.set(xlim=(-0.02, 1.02), ylim=(-0.22, 1.02), title=title)
            ax.axis("off")

        axes[0].scatter(*points.T, s=20, color=np.where(chosen, "black", FAINT))
        draw_array(axes[0], np.where(chosen, "black", FAINT), "The array, with the sample in black")

        draw_cuts(axes[1], x, ys)
        axes[1].scatter(*sample.T, s=20, color="black")
        for bucket, color in enumerate(BUCKET_COLORS):
            right, upper = divmod(bucket, 2)
            span = (ys[right], 1) if upper else (0, ys[right])
            axes[1].fill_between((x, 1) if right else (0, x), *span, color=color, alpha=0.2)
            corner = (0.02 + right * x, 0.94 if upper else 0.02)
            axes[1].text(*corner, f"bucket {bucket}", fontsize=11)
        draw_array(axes[1], BUCKET_COLORS[buckets], "The array before the sieve: buckets mixed")

        draw_cuts(axes[2], x, ys)
        axes[2].scatter(*points.T, s=20, color=BUCKET_COLORS[buckets])
        draw_array(axes[2], BUCKET_COLORS[np.sort(buckets)], "After it: one slice for each bucket")


def position(node: int) -> tuple[float, float]:
    depth = node.bit_length() - 1
    return (node - 2**depth + 0.5) / 2**depth, -depth


def group_of(node: int) -> int:
    size = 2 ** (LEVELS - node.bit_length() + 1) - 1
    group, least = 0, float(MODULES)
    while size < least:
        group, least = group + 1, float(np.log2(least))
    return group


def is_ancestor(above: int, below: int) -> bool:
    return above < below and below >> (below.bit_length() - above.bit_length()) == above


def draw_tree(ax: Any, title: str, colors: dict[int, str]) -> None:
    """Nodes without a colour are drawn faintly."""
    for node in NODES:
        if node > 1:
            edge = np.transpose([position(node), position(node // 2)])
            ax.plot(*edge, color=FAINT, linewidth=1, zorder=0)
        marker, size = ("s", 16) if node >= FIRST_LEAF else ("o", 75)
        ax.scatter(*position(node), s=size, marker=marker, color=colors.get(node, FAINT))
    ax.set(xlim=(-0.01, 1.55), ylim=(0.5 - LEVELS, 0.5))
    ax.set_title(title, loc="left")
    ax.axis("off")


def caption(ax: Any, depth: float, text: str, color: str) -> None:
    ax.scatter(1.04, -depth, s=75, color=color)
    ax.text(1.06, -depth, text, va="center", fontsize=11)


def pim_groups() -> None:
    """The log-star decomposition, and the copies that are stored beside one master."""
    inner = range(1, FIRST_LEAF)
    with figure("pim-groups", 2, 1) as (groups, caches):
        groups.figure.set_size_inches(11, 6.6)
        title = f"The groups of a tree on P = {MODULES} modules, by the size of each node's subtree"
        draw_tree(groups, title, {node: GROUP_COLORS[group_of(node)] for node in inner})
        groups.hlines([-1.5, -4.5], 0, 1.55, color="grey", linestyle=":", linewidth=1)
        caption(groups, 0.5, "Group 0: subtrees of at least P nodes", GROUP_COLORS[0])
        caption(groups, 3, "Group 1: subtrees of at least log P nodes", GROUP_COLORS[1])
        caption(groups, 5, "Group 2: subtrees of at least log log P nodes", GROUP_COLORS[2])
        groups.text(1.06, -6, "Leaves: each is stored with its parent", va="center", fontsize=11)

        master = 11
        group = [node for node in inner if group_of(node) == group_of(master)]
        kinds = [
            (0.5, "Group 0: a copy on every module", "#0072b2", [1, 2, 3]),
            (
                2,
                "Bottom-up cache: A's ancestors in its group",
                "#cc79a7",
                [node for node in group if is_ancestor(node, master)],
            ),
            (3, "The master copy of A", "black", [master]),
            (
                4,
                "Top-down cache: A's descendants in its group",
                "#d55e00",
                [node for node in group if is_ancestor(master, node)],
            ),
        ]
        held = {node: color for _, _, color, nodes in kinds for node in nodes}
        draw_tree(caches, "What a module stores if it is the master of node A", held)
        caches.hlines([-1.5, -4.5], 0, 1.55, color="grey", linestyle=":", linewidth=1)
        caches.annotate("A", position(master), (9, 2), textcoords="offset points", fontsize=13)
        for depth, text, color, _ in kinds:
            caption(caches, depth, text, color)
        caption(caches, 5.5, "Not stored for A", FAINT)
