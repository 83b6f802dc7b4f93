"""One call on a tree, as rounds of tasks that pass mail."""

from __future__ import annotations

import contextvars
import itertools
import operator
import secrets
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from .._types import Ints
from . import _scheduling as scheduling
from ._holds import File, Hold
from ._lazy import Root
from ._mail import Mail, Parcel, Scratch, address, new_file
from ._results import Results
from ._tiles import Layout

Call = tuple[Any, ...]  # a function, and then the keys or values that it is given
Posted = Mail | str  # by a round; or once the job is deferred, the key of a task that returns that


def _call(function: Callable[..., Any], *inputs: Any) -> Any:
    """Dask would lend a task its caller's context, and with that the progress callback."""
    return contextvars.Context().run(function, *inputs)


def _post(file: int, send: Callable[..., Iterable[Parcel]], scratch: Scratch, *mail: Mail) -> Ints:
    return scratch.post(file, send(*mail))


def _tasks(name: str, calls: Iterable[Call]) -> dict[Any, Any]:
    group = f"pkdtree-{name}-{secrets.token_hex(16)}"
    return {(group, at): (partial(_call, call[0]), *call[1:]) for at, call in enumerate(calls)}


class Job:
    """It holds its files until the ``with`` block ends, or if deferred, while they are used."""

    def __init__(
        self, layout: Layout, scratch: Scratch, held: list[File], client: Any, workers: int
    ) -> None:
        self.layout, self.scratch, self.client, self.workers = layout, scratch, client, workers
        self._hold = Hold(held, ours=[(scratch.folder, scratch.stem)])
        self._graph: dict[Any, Any] = {}  # empty unless it is deferred
        self._root = Root.of(scratch)

    def __enter__(self) -> Job:
        try:
            self.scratch.create()
        except BaseException:
            self._hold.release()
            raise
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        if failure or not self._graph:
            self._hold.release()
        else:
            self._root.keep(self._hold, self.client)

    def defer(self) -> None:
        """From here on, rounds only add to the graph of a lazy result."""
        self._graph[self._root.key] = (self._root,)

    def run(self, name: str, calls: Iterable[Call], sources: Any = None) -> list[Any]:
        """`sources` is the graph of the keys that the calls name."""
        tasks = _tasks(name, calls)
        return scheduling.run(self.client, (sources or {}) | tasks, list(tasks)) if tasks else []

    def round(self, name: str, senders: Iterable[Callable[..., Any]], *posted: Posted) -> Any:
        """A task for each sender, which takes what was posted before and yields parcels.

        A task that runs again writes the same files, so a result can be computed many times.
        """
        scratch = self._root.key if self._graph else self.scratch
        calls = [(partial(_post, new_file(), send), scratch, *posted) for send in senders]
        if not self._graph:
            return self.scratch.sort(self.run(name, calls), new_file())
        tasks, key = _tasks(name, calls), f"pkdtree-sort-{secrets.token_hex(16)}"
        self._graph |= tasks | {key: (partial(Scratch.sort, file=new_file()), scratch, list(tasks))}
        return key

    @staticmethod
    def receivers(posted: Posted, channel: int, count: int) -> list[int]:
        """Those of the numbers below `count` that may have parcels."""
        return [
            i for i in range(count) if isinstance(posted, str) or address(channel, i) in posted.rows
        ]

    def arrays(self, results: Results, *posted: Any) -> list[Any]:
        """A job that is not deferred has one block."""
        if not self._graph:
            return [results.gather(field, 0, *posted) for field in range(len(results.fields))]
        arrays, sizes = [], results.blocks[:, 2].tolist()
        for field, (dtype, shape, _) in enumerate(results.fields):
            gathers = (partial(results.gather, field, at) for at in range(len(results.batches)))
            graph = _tasks("gather", [(gather, *posted) for gather in gathers])
            name = f"pkdtree-result-{secrets.token_hex(16)}"
            for key, (first, end) in zip(list(graph), results.batches, strict=True):
                cuts = itertools.pairwise(itertools.accumulate(sizes[first:end], initial=0))
                for block, cut in enumerate(cuts, first):
                    graph[(name, block, *[0] * len(shape))] = operator.getitem, key, slice(*cut)
            chunks = tuple(sizes), *((length,) for length in shape)
            arrays.append(scheduling.da.Array(self._graph | graph, name, chunks, dtype))
        return arrays
