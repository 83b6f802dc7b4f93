"""The PIM indexes behind the interface of the shared-memory engine's."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from . import _checks as checks
from ._checks import Coordinates, Floats, Ints
from ._engine import core
from ._machine import Machine

_PAIRS_AT_ONCE = 2**22


def unsupported(what: str) -> NoReturn:
    raise NotImplementedError(f"the PIM backend does not support {what}")


def _no_mask(mask: object) -> None:
    if mask is not None:
        unsupported("mask")


def _wide(x: Coordinates) -> Coordinates:
    return checks.contiguous(x, np.float64)


def _lists(ids: Ints, offsets: Ints) -> list[list[int]]:
    return [ids[begin:end].tolist() for begin, end in pairwise(offsets)]


class _OnMachine:
    _COUNTED = frozenset(
        {"query_box", "count_box", "insert", "erase", "erase_points", "erase_box", "points"}
    )
    _FREE = frozenset({"dims", "size", "issued", "version", "validate", "stats"})

    machine: Machine
    _native: Any

    def __getattr__(self, name: str) -> Any:
        if name not in self._COUNTED | self._FREE:
            raise AttributeError(name)

        def call(*arguments: Any) -> Any:
            with self.machine._call() if name in self._COUNTED else self.machine._lock:
                return getattr(self._native, name)(*arguments)

        return call

    def image(self, workers: int) -> NoReturn:
        unsupported("saving, pickling or copying an index")


class PimRTree(_OnMachine):
    def __init__(
        self, machine: Machine, lo: Coordinates, hi: Coordinates | None, workers: int
    ) -> None:
        self.machine = machine
        with machine._call() as device:
            self._native = core.PimRTree(device, lo, hi, workers)


class PimTree(_OnMachine):
    def __init__(
        self,
        machine: Machine,
        data: Coordinates,
        leafsize: int,
        alpha: float,
        period: Floats,
        workers: int,
    ) -> None:
        self.machine = machine
        self._settings = leafsize, period
        with machine._call() as device:
            self._native = core.PimTree(device, _wide(data), leafsize, alpha, period, workers)

    def settings(self) -> tuple[int, Floats]:
        return self._settings

    def _inspect(self) -> tuple[Ints, Floats, int]:
        with self.machine._lock:
            ids, rows = self._native.inspect_points()
            return ids, rows.reshape(-1, self.dims()), self.issued()

    def download(self, workers: int) -> tuple[Ints, Floats]:
        """The live ids and their points, as the modules send them."""
        with self.machine._call():
            ids, rows = self._native.download(workers)
        return ids, rows.reshape(-1, self.dims())

    def ids(self) -> Ints:
        return self._inspect()[0]

    def data(self) -> Floats:
        ids, rows, issued = self._inspect()
        data = np.full((issued, self.dims()), np.nan)
        data[ids] = rows
        return data

    def bounds(self) -> Floats:
        rows = self._inspect()[1]
        return np.r_[rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf)]  # type: ignore[no-any-return]

    def outline(self, with_points: bool) -> NoReturn:
        unsupported("the tree and indices views: the host keeps no copy of the nodes")

    def leaf_search(self, x: Coordinates, workers: int) -> Any:
        with self.machine._call():
            return self._native.leaf_search(_wide(x), workers)

    def query_one(self, *arguments: object) -> None:
        """There is no short way here."""

    def query(
        self,
        x: Coordinates | None,
        k: int,
        ranks: Ints,
        eps: float,
        p: float,
        bound: float,
        mask: object,
        strategy: int,
        workers: int,
    ) -> Any:
        _no_mask(mask)
        if strategy:
            unsupported("a strategy other than 'auto'")
        with self.machine._call():
            if x is not None:
                return self._native.query(_wide(x), k, ranks, eps, p, bound, workers)
            wanted = ranks - 1 if len(ranks) else np.arange(k)
            own, rows = self.download(workers)
            k = min(k, len(own))  # the last column is then padding
            found = self._native.query(rows, k + 2, ranks[:0], eps, p, bound, workers)
        distances, ids = (column.reshape(-1, k + 2) for column in found)
        columns = np.minimum(wanted, k)
        columns = columns + (ids == own[:, None]).cumsum(axis=1)[:, columns]
        return np.take_along_axis(distances, columns, 1), np.take_along_axis(ids, columns, 1)

    def query_radius(
        self,
        x: Coordinates,
        r: Coordinates,
        p: float,
        distances: bool,
        sort: bool,
        most: int,
        mask: object,
        workers: int,
    ) -> Any:
        """Unless they are sorted or capped, rows are in order of id."""
        _no_mask(mask)
        with self.machine._call():
            return self._native.query_radius(_wide(x), r, p, distances, sort, most, workers)

    def count_radius(self, x: Coordinates, r: Coordinates, p: float, workers: int) -> Any:
        with self.machine._call():
            return self._native.count_radius(_wide(x), r, p, workers)

    def ball_lists(self, x: Coordinates, r: Coordinates, p: float, workers: int) -> list[list[int]]:
        offsets, ids, _ = self.query_radius(x, r, p, False, False, checks.HUGE, None, workers)
        return _lists(ids, offsets)


class PimPairs:
    """Tree-against-tree methods where either tree is on a machine.

    One tree's points become radius queries on the other's modules.
    """

    def __init__(self, first: Any, second: Any) -> None:
        self._first, self._second = first, second
        self._flipped = not isinstance(second, PimTree)
        self._searched, self._source = (first, second) if self._flipped else (second, first)
        if not checks.same(first.settings()[1], self._searched.settings()[1]):
            unsupported("a search between trees whose boxsize differs")

    def _points(self, workers: int) -> tuple[Ints, Floats]:
        if isinstance(self._source, PimTree):
            return self._source.download(workers)
        ids = self._source.ids()
        return ids, self._source.points(ids, workers).reshape(len(ids), self._source.dims())

    def _pairs(
        self,
        r: float,
        p: float,
        distances: bool,
        workers: int,
        points: tuple[Ints, Floats] | None = None,
    ) -> tuple[Ints, Ints, Any]:
        """Sorted by the first tree's id, then the second's."""
        ids, rows = points or self._points(workers)
        offsets, j, v = self._searched.query_radius(
            rows, np.array([r]), p, distances, False, checks.HUGE, None, workers
        )
        i = np.repeat(ids, np.diff(offsets))
        if not self._flipped:
            return i, j, v
        order = np.argsort(j, kind="stable")
        return j[order], i[order], v if v is None else v[order]

    def pair_lists(self, other: object, r: float, p: float, workers: int) -> list[list[int]]:
        with self._searched.machine._call():
            i, j, _ = self._pairs(r, p, False, workers)
        return _lists(j, np.searchsorted(i, np.arange(self._first.issued() + 1)))

    def pair_records(
        self, other: object, r: float, p: float, distances: bool, extra: int, workers: int
    ) -> Ints:
        with self._searched.machine._call():
            i, j, v = self._pairs(r, p, distances, workers)
        return np.stack([i, j, v.view(np.int64)] if distances else [i[i < j], j[i < j]], 1).ravel()

    def pair_columns(self, *arguments: object) -> None:
        """Leaves the caller to use the records."""

    def count_pairs(
        self, other: object, radii: Coordinates, p: float, own: Any, others: Any, workers: int
    ) -> Any:
        for weights, tree in ((own, self._first), (others, self._second)):
            if weights is not None and len(weights) != tree.issued():
                raise ValueError("Number of weights differ from the number of data points")
        with self._searched.machine._call():
            ids, rows = self._points(workers)
            if own is None and others is None:
                counts = [
                    self._searched.count_radius(rows, r, p, workers).sum() for r in radii[:, None]
                ]
                return np.diff(np.array([0, *counts], np.int64))
            # Weights stay on the host, so pairs are listed, a bounded number at a time.
            reach, sums = np.array([radii.max(initial=-1)]), np.zeros(len(radii))
            batch = self._searched.count_radius(rows, reach, p, workers).cumsum() // _PAIRS_AT_ONCE
            for part in np.split(np.arange(len(ids)), np.flatnonzero(np.diff(batch)) + 1):
                i, j, v = self._pairs(reach[0], p, True, workers, (ids[part], rows[part]))
                products = (1.0 if own is None else own[i]) * (1.0 if others is None else others[j])
                sums += np.bincount(np.searchsorted(radii, v), products, len(radii))
        return sums
