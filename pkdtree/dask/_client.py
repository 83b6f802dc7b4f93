"""All that the distributed tree asks of Dask."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from .._optional import require

distributed = require("distributed", "dask", "pkdtree.dask")
da = require("dask.array", "dask", "pkdtree.dask")

_BLOCK_ROWS = 250_000  # of a NumPy array; enough to hide a task's overhead


class Block(NamedTuple):
    rows: Any  # an array, or a future of one
    start: int
    size: int


class Part(NamedTuple):
    """What the client knows of a partition."""

    future: Any
    version: int
    size: int
    bounds: Floats


class Link:
    def __init__(self, client: Any) -> None:
        self._owned: list[Any] = []
        try:
            self._client = client or distributed.get_client()
        except ValueError:
            cluster = distributed.LocalCluster(host="127.0.0.1", dashboard_address=None)
            # Not the default client, so that closing it cannot pull it from under other work.
            self._client = distributed.Client(cluster, set_as_default=False)
            self._owned = [self._client, cluster]

    def close(self) -> None:
        while self._owned:
            self._owned.pop(0).close()

    def workers(self) -> int:
        return max(1, len(self._client.nthreads()))

    def submit(self, function: Callable[..., Any], *arguments: Any, turn: int | None = None) -> Any:
        """Tasks with successive turns prefer successive workers."""
        workers = [] if turn is None else sorted(self._client.nthreads())
        place = (
            {"workers": [workers[(turn or 0) % len(workers)]], "allow_other_workers": True}
            if workers
            else {}
        )
        with warnings.catch_warnings():
            # Arrays go in the graph on purpose: scattered data could not be recovered.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, pure=False, **place)

    def gather(self, futures: list[Any]) -> Any:
        try:
            return self._client.gather(futures)
        except CancelledError as error:
            raise RuntimeError(
                "part of the tree was lost with a worker, and Dask cannot rebuild it"
            ) from error

    def unpack(self, routes: list[Any]) -> list[dict[int, Any]]:
        """Futures of dicts as dicts of futures. Only the keys come to the client."""
        keys = self.gather([self.submit(list, route) for route in routes])
        return [
            {key: self.submit(operator.getitem, route, key) for key in mine}
            for route, mine in zip(routes, keys, strict=True)
        ]

    def sized(self, array: Any) -> Any:
        if not np.isnan(array.size):
            return array
        with self._client.as_current():
            return array.copy().compute_chunk_sizes()

    def blocks(self, rows: Any) -> list[Block]:
        if not isinstance(rows, da.Array):
            starts = range(0, max(1, len(rows)), _BLOCK_ROWS)
            return [Block(piece := rows[at : at + _BLOCK_ROWS], at, len(piece)) for at in starts]
        rows = rows.rechunk({1: -1})
        futures = self._client.compute(rows.to_delayed().ravel().tolist())
        return list(map(Block, futures, np.cumsum((0, *rows.chunks[0])).tolist(), rows.chunks[0]))

    def join(
        self, futures: list[Any], blocks: list[Block], tail: tuple[int, ...], dtype: type, like: Any
    ) -> Any:
        """One array of the same kind as `like`. It is finished, so no update can touch it."""
        if not isinstance(like, da.Array):
            return np.concatenate(self.gather(futures))
        self.gather([self.submit(len, future) for future in futures])
        return da.concatenate(
            [
                da.from_delayed(future, (block.size, *tail), dtype)
                for future, block in zip(futures, blocks, strict=True)
            ]
        )
