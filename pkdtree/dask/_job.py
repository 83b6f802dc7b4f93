"""One call's tasks: all that the trees ask of Dask."""

from __future__ import annotations

import contextvars
import itertools
import math
import operator
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._engine import core
from .._optional import require
from .._types import Ints
from ._holds import File, Hold
from ._mail import Mail, Parcel, Scratch, address, slices
from ._tiles import Layout

da = require("dask.array", "dask", "pkdtree.dask")
dask = require("dask", "dask", "pkdtree.dask")

# What a round of tasks has posted, or in a lazy job the key of the task that will return that.
Posted = Mail | str

PIECE_BYTES = 96 * 2**20  # of the results that one task finds
RESULTS = 8  # The channels from this one up are the fields of the result.
_PHASE = "waiting for the cluster"
_REPORT_EVERY = 0.05  # seconds, as the engine does


def new_file() -> int:
    """The first of some numbers that no other task has."""
    return secrets.randbits(62)


def _call(function: Callable[..., Any], *inputs: Any) -> Any:
    """Dask would lend a task its caller's context, and with that the progress callback."""
    return contextvars.Context().run(function, *inputs)


def _post(
    scratch: Scratch, file: int, parcels: Callable[..., Iterable[Parcel]], *mail: Mail
) -> Ints:
    return scratch.post(file, parcels(*mail))


def _report_until_done(futures: list[Any], callback: Any) -> None:
    """Returns early if a task has failed, so that gathering it raises the error."""
    while (states := [future.status for future in futures]).count("finished") < len(futures):
        if {"error", "cancelled"} & set(states):
            return
        callback(_PHASE, states.count("finished"), len(futures))
        time.sleep(_REPORT_EVERY)
    callback(_PHASE, len(futures), len(futures))


def _cluster(client: Any) -> Any:
    """The client that Dask would use, if any."""
    return getattr(dask.base.get_scheduler(scheduler=client), "__self__", None)


def _futures(client: Any) -> set[Any]:
    return {key for each in {client, _cluster(None)} for key in list(getattr(each, "futures", ()))}


class Field(NamedTuple):
    """One array of a result."""

    dtype: type[np.generic]
    shape: tuple[int, ...] = ()  # of a row
    is_sum: bool = False  # Otherwise a later value replaces an earlier one.


class Results:
    """Takes the answers from the tiles to the chunks of a result. `blocks` is as in a Layout."""

    def __init__(self, blocks: Ints, *fields: Field) -> None:
        self.fields, self.row_bytes = fields, sum(8 * math.prod(field.shape) for field in fields)
        self.most_rows = max(1, PIECE_BYTES // self.row_bytes)
        self.blocks = blocks if len(blocks) else np.zeros((1, 3), np.int64)
        # Small blocks travel together, or each tile would have a parcel for each of them.
        self.batches = slices(np.diff(np.r_[self.blocks[0, 0], self.blocks[:, 1]]), self.most_rows)
        self._starts = self.blocks[[first for first, _ in self.batches], 0]

    def parcels(self, places: Any, *values: Any) -> Iterator[Parcel]:
        """`places` are ascending ids or row numbers, and each field has a value for each."""
        cuts = np.r_[np.searchsorted(places, self._starts), len(places)]
        for batch in np.flatnonzero(np.diff(cuts)).tolist():
            rows = slice(cuts[batch], cuts[batch + 1])
            for field, value in enumerate(values):
                flat = value[rows].reshape(rows.stop - rows.start, -1)
                yield address(RESULTS + field, batch), (places[rows], flat)

    def gather(self, field: int, batch: int, *posted: Mail) -> Any:
        (dtype, shape, is_sum), blocks = (
            self.fields[field],
            self.blocks[slice(*self.batches[batch])],
        )
        start, span, live = blocks[0, 0], blocks[-1, 1] - blocks[0, 0], blocks[:, 2].sum()
        out = (np.zeros if is_sum else np.empty)((span, *shape), dtype)
        present = np.zeros(span if live < span else 0, bool)
        for mail in posted:
            for places, values in mail.parcels(address(RESULTS + field, batch)):
                rows = np.subtract(places, start, dtype=np.int64)
                if is_sum:
                    out[rows] += values[:, 0]
                else:
                    core.place_rows(out, rows, values)
                if live < span:
                    present[rows] = True
        return out[present] if live < span else out


class Job:
    """Its rounds of tasks run at once, or from when `is_lazy` is set only add to a graph."""

    def __init__(
        self, layout: Layout, scratch: Scratch, held: list[File], client: Any, workers: int
    ) -> None:
        self.layout, self.scratch, self.client, self.workers = layout, scratch, client, workers
        self.is_lazy = False
        self._graph: dict[Any, Any] = {}
        self._hold = Hold(held, ours=[(scratch.folder, scratch.stem)])

    def __enter__(self) -> Job:
        try:
            self.scratch.create()
        except BaseException:
            self._hold.release()
            raise
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if failure or not self.is_lazy:
            self._hold.release()
            return
        # Every task of a lazy result refers to the scratch. But a cluster works on copies of the
        # tasks, and may need to run them for as long as any future that is made from now on lives.
        client, earlier = self.client, _futures(self.client)
        self._hold.release_after(self.scratch, lambda: not _futures(client) <= earlier)

    @staticmethod
    def _tasks(name: str, calls: Iterable[tuple[Any, ...]]) -> dict[Any, Any]:
        """A call is a function, and then the keys or values that it is given."""
        token = secrets.token_hex(16)
        return {
            (f"pkdtree-{name}-{token}", at): (partial(_call, function), *inputs)
            for at, (function, *inputs) in enumerate(calls)
        }

    def run(self, name: str, calls: Iterable[tuple[Any, ...]], sources: Any = None) -> list[Any]:
        """`sources` is the graph of the keys that the calls name."""
        if not (tasks := self._tasks(name, calls)):
            return []
        graph, keys, callback = (
            (sources or {}) | tasks,
            list(tasks),
            core.progress_callback.get(None),
        )
        if hasattr(cluster := _cluster(self.client), "futures"):
            futures = cluster.get(graph, keys, sync=False)
            try:
                if callback:
                    _report_until_done(futures, callback)
                return list(cluster.gather(futures))
            finally:
                for future in futures:  # or a traceback would keep the other tasks running
                    future.release()
        done = itertools.count(1)

        def report(key: Any, *details: object) -> None:
            if callback and key in tasks:
                callback(_PHASE, next(done), len(keys))

        options = {"callbacks": [(None, None, None, report, None)]} if callback else {}
        get = dask.base.get_scheduler(scheduler=self.client) or da.Array.__dask_scheduler__
        return list(get(graph, keys, **options))

    def round(self, name: str, senders: Iterable[Callable[..., Any]], *posted: Posted) -> Any:
        """A task for each sender, which takes what was posted before and yields parcels.

        A task that runs again writes the same files, so a result can be computed many times.
        """
        calls = [(partial(_post, self.scratch, new_file(), sender), *posted) for sender in senders]
        if not self.is_lazy:
            return self.scratch.sort(new_file(), self.run(name, calls))
        tasks, key = self._tasks(name, calls), f"pkdtree-sort-{secrets.token_hex(16)}"
        self._graph |= tasks | {key: (partial(self.scratch.sort, new_file()), list(tasks))}
        return key

    @staticmethod
    def receivers(posted: Posted, channel: int, count: int) -> list[int]:
        """Those of the numbers below `count` that may have parcels."""
        return [
            i for i in range(count) if isinstance(posted, str) or address(channel, i) in posted.rows
        ]

    def arrays(self, results: Results, *posted: Any) -> list[Any]:
        """A job that is not lazy has one block."""
        if not self.is_lazy:
            return [results.gather(field, 0, *posted) for field in range(len(results.fields))]
        arrays, sizes = [], results.blocks[:, 2].tolist()
        for field, (dtype, shape, _) in enumerate(results.fields):
            calls = [
                (partial(results.gather, field, at), *posted) for at in range(len(results.batches))
            ]
            graph, name = self._tasks("gather", calls), f"pkdtree-result-{secrets.token_hex(16)}"
            for key, (first, end) in zip(list(graph), results.batches, strict=True):
                cuts = itertools.pairwise(itertools.accumulate(sizes[first:end], initial=0))
                for block, cut in enumerate(cuts, first):
                    graph[(name, block, *[0] * len(shape))] = operator.getitem, key, slice(*cut)
            chunks: Sequence[Any] = (tuple(sizes), *((length,) for length in shape))
            arrays.append(da.Array(self._graph | graph, name, chunks, dtype))
        return arrays
