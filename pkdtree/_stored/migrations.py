"""What earlier releases pickled or saved, as today's classes need it.

A class's ``__setstate__`` passes its state through one function here, and otherwise knows only the
present. tests/fixtures has the old pickles. The engine reads the older formats of an image.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any, NamedTuple

import numpy as np

from .. import _metrics as metrics
from .index import Stored

State = dict[str, Any]

_MOVED_MODULES = {
    "pkdtree._nodes": "pkdtree._kdtree._nodes",
    "pkdtree._subclass_pickles": "pkdtree._stored.subclasses",
}
_LATER_PARAMETERS: State = {"algorithm": "auto", "leaf_size": 30, "metric_params": None}


def keep_moved_modules_importable() -> None:
    for old, new in _MOVED_MODULES.items():
        sys.modules[old] = importlib.import_module(new)


def cost(state: State) -> State:
    return {"phases": {}} | state


class _Pair(NamedTuple):
    transfers: float
    modules: float


class FormerSeconds(_Pair):
    """What `Cost.seconds` once returned. Pickle protocols 0 and 1 can open it only as a tuple."""

    host: float = 0.0

    @property
    def total(self) -> float:
        return self.transfers + self.modules + self.host


def density_peaks(state: State) -> State:
    return {"boxsize": None} | state


def drop_in_clusterer(state: State) -> State:
    """For `DBSCAN` and `HDBSCAN`, whose every fit was once the engine's."""
    fitted = {"accelerated_": True} if "labels_" in state else {}
    # A client's subclass that was pickled without the patch lacks these two as well.
    return _LATER_PARAMETERS | {"backend": None, "boxsize": None} | fitted | state


def neighbors_estimator(state: State, tree_class: Any) -> State:
    # A transformer left out the parameter of the other kind of search, which scikit-learn reads.
    state = _LATER_PARAMETERS | {"n_neighbors": None, "radius": None} | state
    # A subclass may have a ``tree_`` of its own.
    if "_tree" in state or not isinstance(state.get("tree_"), Stored):
        return state
    # Before the estimators inherited from scikit-learn's, they took 5.0 for 5, and they held the
    # engine's tree and no points.
    if state["n_neighbors"] is not None:
        state["n_neighbors"] = int(state["n_neighbors"])
    index = state.pop("tree_")
    if fields := state.pop("_embedding", None):
        metric = metrics.Metric(*fields)
    else:
        metric = metrics.parse(state["metric"], state["p"], None, "auto")._replace(features=index.m)
    tree = tree_class.__new__(tree_class)
    tree.data, tree._fields, tree._tree = _points(index.data, metric), tuple(metric), index
    state.setdefault("effective_metric_", state["metric"])
    state.setdefault(
        "effective_metric_params_", {"p": metric.p} if metric.name == "minkowski" else {}
    )
    return state | {"_tree": tree, "_fit_X": tree.data, "_fit_method": "ball_tree"}


def _points(rows: Any, metric: metrics.Metric) -> Any:
    """Points that the metric cannot tell from the fitted ones."""
    if metric.name == "haversine":
        x, y, z = rows.T
        return np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=1)
    if metric.scale is not None:
        return rows / np.where(metric.scale > 0, metric.scale, 1)
    return np.ascontiguousarray(rows[:, : metric.features])


def dask_manifest(tree: dict[str, Any], version: int) -> dict[str, Any]:
    """Format 1 lacks its tiles' sizes and boxes, which must be read from the tiles."""
    if version > 1:
        return tree
    unknown = {"size": -1, "box": [], "spans": []}
    tiles = [{"name": p["name"], "checksum": p["checksum"]} | unknown for p in tree["partitions"]]
    return tree | {"boxsize": None, "sphere": 0, "blocks": [], "tiles": tiles}
