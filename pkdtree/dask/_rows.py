"""Reads the arguments that have a row for each point or query, whether or not they are Dask's."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import _input as inputs
from .._degrees import plain_length, unit_vectors
from .._engine import core
from .._types import Floats, Ints
from ._job import Job, da, dask, new_file
from ._mail import Mail, Parcel, Scratch, slices
from ._tiles import Space, id_type

Route = Callable[..., Iterable[Parcel]]  # takes some rows' numbers, and then their columns
_SCALARS = ("lat", "lon", "r")  # A row of any other argument is a vector.


def sample(points: Any, count: int) -> Floats:
    """In random order, so that any prefix is a sample too."""
    rows = np.random.default_rng(len(points)).choice(len(points), min(count, len(points)), False)
    return np.asarray(points[rows], np.float64)


def _read(space: Space, labels: Any, values: dict[str, Any]) -> tuple[list[Any], Any, Any]:
    """The checked columns, the shape that their rows came in, and the labels."""
    name, value = next(iter(values.items()))
    if name == "lat":
        points: Any = unit_vectors(value, values["lon"])
    elif name == "lo":
        sides = inputs.Arguments(space.m, labels).corners(value, values["hi"])
        for corner, side in zip(("lo", "hi"), sides, strict=True):
            if (gaps := np.isnan(side).any(axis=-1)).any():
                raise ValueError(f"{corner} must not be NaN (first in row {gaps.argmax()})")
        points = np.concatenate(sides, axis=-1, dtype=np.float64)
    else:
        points, labels = inputs.read(
            value, name, "points" if name == "x" else "stored points", labels
        )
        read = inputs.Arguments(space.m)
        points = read.queries(points) if name == "x" else read.new_points(points)
        core.check_points(points, name, None if name == "x" else space.period)
    columns, shape = [points.reshape(-1, points.shape[-1])], points.shape[:-1]
    if "r" in values:
        r = plain_length(values["r"], "r") if space.sphere else values["r"]
        columns.append(
            np.broadcast_to(inputs.Arguments(0, labels).radii(r, shape), len(columns[0]))
        )
    return columns, shape, labels


def _is_frame(value: Any) -> bool:
    return hasattr(type(value), "to_dask_array")


def _varies(name: str, value: Any) -> bool:
    """Otherwise one value serves for every row."""
    return dask.is_dask_collection(value) or np.ndim(value) > (name not in _SCALARS)


def _survey(read: Any, least: int, rate: float, *block: Any) -> Any:
    try:
        (points, *_), _, labels = read(*block)
    except (TypeError, ValueError) as error:
        return error
    return len(points), sample(points, max(least, int(np.ceil(rate * len(points))))), labels


def _routed(route: Route, step: int, first: int, columns: list[Any]) -> Iterator[Parcel]:
    for begin in range(0, len(columns[0]), step):
        some = [np.ascontiguousarray(column[begin : begin + step]) for column in columns]
        end = first + begin + len(some[0])
        yield from route(np.arange(first + begin, end, dtype=id_type(end)), *some)


def _post_blocks(scratch: Scratch, read: Any, route: Any, sizes: list[int], blocks: Any) -> Any:
    """Returns the receipts, or else the error of the first bad block, and that block's place."""
    columns = []
    for at, (block, size) in enumerate(zip(blocks, sizes, strict=True)):
        try:
            columns.append(read(*block)[0])
        except (TypeError, ValueError) as error:
            return error, at
        if len(columns[-1][0]) != size:
            raise RuntimeError(f"Dask gave {len(columns[-1][0])} rows for a chunk that had {size}")
    joined = (
        columns[0] if len(columns) == 1 else list(map(np.concatenate, zip(*columns, strict=True)))
    )
    # A source may not give the same rows twice, so no attempt overwrites the files of another.
    return scratch.post(new_file(), route(joined))


def _read_block(
    space: Space, labels: Any, values: dict[str, Any], names: list[str], *block: Any
) -> Any:
    return _read(space, labels, values | dict(zip(names, block, strict=True)))


class Rows:
    """The first of the `values` says what they are: `lat`, `lo`, `x`, or else points to store."""

    def __init__(self, space: Space, labels: Any, client: Any, values: dict[str, Any]) -> None:
        self._space, self.labels = space, labels
        varying = {name: value for name, value in values.items() if _varies(name, value)}
        if varying and all(
            inputs.is_xarray(v) and isinstance(v.data, da.Array) for v in varying.values()
        ):
            # An empty slice has all the labels.
            self.labels = _read(space, labels, values | {n: v[:0] for n, v in varying.items()})[2]
            varying = {name: value.data for name, value in varying.items()}
        lazy = [name for name, v in varying.items() if isinstance(v, da.Array) or _is_frame(v)]
        self.is_lazy = bool(set(lazy) - {"r"}) and not any(map(inputs.is_xarray, varying.values()))
        if not self.is_lazy:
            self._columns, self.shape, self.labels = _read(space, labels, values)
            self.sizes: list[int] = [len(self._columns[0])]
            return
        self._values = values | dict.fromkeys(varying)
        self._names, self._chunks, parts = list(varying), None, list(varying.values())
        if all(map(_is_frame, parts)) and len({part.npartitions for part in parts}) == 1:
            self.sizes = []  # until they are surveyed
            blocks = [part.to_delayed() for part in parts]
        else:
            with dask.config.set({"scheduler": client} if client else {}):
                arrays = self._aligned(varying, lazy[0])
            self.sizes = list(arrays[0].chunks[0])
            blocks = [array.to_delayed().ravel() for array in arrays]
        self._graph = {key: task for column in blocks for key, task in column[0].dask.items()}
        self._blocks = [[part.key for part in block] for block in zip(*blocks, strict=True)]

    def _aligned(self, varying: dict[str, Any], leader: str) -> list[Any]:
        """Dask arrays with one axis of rows, in the same known chunks."""
        arrays, m = {}, self._space.m
        for name, value in varying.items():
            if name not in _SCALARS and not isinstance(value, da.Array):
                inputs.with_columns(value, name, inputs.Labels.of(self.labels))
            array = value.to_dask_array() if _is_frame(value) else da.asanyarray(value)
            arrays[name] = array = (
                array.copy().compute_chunk_sizes() if np.isnan(array.size) else array
            )
            if name not in _SCALARS and array.shape[-1:] != (m,):
                raise ValueError(
                    f"{name} must consist of vectors of length {m} but has shape {array.shape}"
                )
        shapes = {name: a.shape if name in _SCALARS else a.shape[:-1] for name, a in arrays.items()}
        self.shape = max((shape for name, shape in shapes.items() if name != "r"), key=len)
        if any(shape not in ((), self.shape) for name, shape in shapes.items() if name != "r"):
            raise ValueError(
                " but ".join(f"{name} has shape {a.shape}" for name, a in arrays.items())
            )
        tails = {name: () if name in _SCALARS else (m,) for name in arrays}
        arrays = {name: da.broadcast_to(a, self.shape + tails[name]) for name, a in arrays.items()}
        self._chunks = arrays[leader].chunks[: len(self.shape)]
        arrays = {name: a.reshape(-1, *tails[name]) for name, a in arrays.items()}
        rows = arrays[leader].chunks[0]
        return [a.rechunk((rows, *tails[name]), method="tasks") for name, a in arrays.items()]

    def _reader(self, extent: Floats | None) -> Any:
        """Whether whole numbers may be rounded depends on the spread of all the points."""
        labels = inputs.Labels.of(self.labels)._replace(
            extent=None if extent is None else tuple(extent)
        )
        return partial(_read_block, self._space, labels.kept(), self._values, self._names)

    def _refuse(self, error: Exception, block: int) -> None:
        """A task has counted rows from the start of its block."""
        first = sum(self.sizes[:block])
        message = re.sub(r"(?<=[Rr]ow )\d+", lambda row: str(first + int(row[0])), str(error))
        raise type(error)(message) from None

    def survey(self, job: Job, least: int = 0, rate: float = 0) -> Floats:
        """Finds the sizes and labels. It samples at least this number, and share, of the points."""
        if not self.is_lazy:
            return sample(self._columns[0], max(least, int(np.ceil(rate * self.sizes[0]))))
        everywhere = np.repeat([-np.inf, np.inf], self._space.m)
        task = partial(_survey, self._reader(everywhere), -(-2 * least // len(self._blocks)), rate)
        found, self.sizes = (
            job.run("survey", [(task, *block) for block in self._blocks], self._graph),
            [],
        )
        for at, survey in enumerate(found):
            if isinstance(survey, Exception):
                self._refuse(survey, at)
            self.sizes.append(survey[0])
        labels = (
            inputs.Labels.of(labels)._replace(extent=None) for size, _, labels in found if size
        )
        self.labels = max(
            labels, key=lambda each: each.unit is not None, default=inputs.Labels.of(self.labels)
        ).kept()
        rate = min((len(some) / size for size, some, _ in found if size), default=0)
        counts = np.diff(np.round(rate * np.cumsum([0, *self.sizes]))).astype(int)
        return np.concatenate(
            [some[:count] for (_, some, _), count in zip(found, counts, strict=True)]
        )

    def post(self, job: Job, route: Route, first: int = 0, extent: Floats | None = None) -> Mail:
        """Sends every row on its way. Their numbers start at `first`."""
        step = self._space.capacity
        if not self.is_lazy:
            receipts = [job.scratch.post(new_file(), _routed(route, step, first, self._columns))]
            return job.scratch.sort(new_file(), receipts)
        if not self.sizes:
            self.survey(job)
        read, starts = self._reader(extent), (first + self.blocks()[:, 0]).tolist()
        batches = slices(np.array(self.sizes), step)
        calls = [
            (
                partial(
                    _post_blocks,
                    job.scratch,
                    read,
                    partial(_routed, route, step, starts[a]),
                    self.sizes[a:z],
                ),
                self._blocks[a:z],
            )
            for a, z in batches
        ]
        receipts = job.run("route", calls, self._graph)
        for (block, _), outcome in zip(batches, receipts, strict=True):
            if not isinstance(outcome, np.ndarray):
                self._refuse(outcome[0], block + outcome[1])
        return job.scratch.sort(new_file(), receipts)

    def blocks(self) -> Ints:
        """As in a Layout."""
        ends = np.cumsum(self.sizes, dtype=np.int64)
        return np.column_stack([ends - self.sizes, ends, self.sizes])

    def shaped(self, result: Any) -> Any:
        """Gives a result's rows the shape and the chunks that these came in."""
        if not self.is_lazy:
            return result.reshape(self.shape + result.shape[1:])[()]
        if self._chunks is None or len(self.shape) == 1:
            return result
        result = result.reshape(self.shape + result.shape[1:])
        return result.rechunk(self._chunks + result.chunks[len(self.shape) :], method="tasks")
