"""Reads the arguments that have a row for each point or query, whether or not they are Dask's.

They come as a dict, whose names say what they are: `lat` and `lon`; `lo` and `hi`; `x`; or else
points to store. There may also be radii, `r`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .. import _input as inputs
from .._degrees import places, plain_length, unit_vectors
from .._engine import core
from .._types import Floats, Ints
from ._job import Job
from ._mail import Mail, Parcel, Scratch, cuts, new_file, slices
from ._scheduling import da, dask
from ._tiles import Space, id_type

Route = Callable[..., Iterable[Parcel]]  # takes some rows' numbers, and then their columns
Values = dict[str, Any]


def sample(points: Any, least: int, rate: float = 0) -> Floats:
    """At least this many of them, and this share. They are in random order, as a prefix needs."""
    count = min(len(points), max(least, math.ceil(rate * len(points))))
    rows = np.random.default_rng(len(points)).choice(len(points), count, replace=False)
    return np.asarray(points[rows], np.float64)


def _read(space: Space, labels: Any, values: Values) -> tuple[list[Any], Any, Any]:
    """The checked columns, the shape that their rows came in, and the labels."""
    if "lat" in values:
        points: Any = unit_vectors(values["lat"], values["lon"])
    elif "lo" in values:
        sides = inputs.Arguments(space.m, labels).corners(values["lo"], values["hi"])
        for name, side in zip(("lo", "hi"), sides, strict=True):
            if (gaps := np.isnan(side).any(axis=-1)).any():
                raise ValueError(f"{name} must not be NaN (first in row {gaps.argmax()})")
        points = np.concatenate(sides, axis=-1, dtype=np.float64)
    elif "x" in values:
        points, labels = inputs.read(values["x"], "x", "points", labels)
        core.check_points(points := inputs.Arguments(space.m).queries(points), "x", None)
    else:
        ((name, value),) = values.items()
        points, labels = inputs.read(value, name, "stored points", labels)
        core.check_points(
            points := inputs.Arguments(space.m).new_points(points), name, space.period
        )
    columns, shape = [points.reshape(-1, points.shape[-1])], points.shape[:-1]
    if "r" in values:
        r = plain_length(values["r"], "r") if space.sphere else values["r"]
        columns.append(
            np.broadcast_to(inputs.Arguments(0, labels).radii(r, shape), len(columns[0]))
        )
    return columns, shape, labels


def _routed(route: Route, step: int, first: int, columns: list[Any]) -> Iterator[Parcel]:
    for begin, end in cuts(len(columns[0]), step):
        numbers = np.arange(first + begin, first + end, dtype=id_type(first + end))
        yield from route(numbers, *(np.ascontiguousarray(column[begin:end]) for column in columns))


class Rows:
    """Rows in this process's memory."""

    is_lazy = False

    def __init__(self, space: Space, labels: Any, values: Values) -> None:
        self._columns, self._shape, self.labels = _read(space, labels, values)
        self._space, self.sizes = space, [len(self._columns[0])]

    def survey(self, job: Job, least: int = 0, rate: float = 0) -> Floats:
        """Makes sure of the sizes and the labels, and returns a sample."""
        return sample(self._columns[0], least, rate)

    def post(self, job: Job, route: Route, first: int = 0, extent: Floats | None = None) -> Mail:
        """Sends every row on its way. Their numbers start at `first`."""
        parcels = _routed(route, self._space.capacity, first, self._columns)
        return job.scratch.sort([job.scratch.post(new_file(), parcels)], new_file())

    def blocks(self) -> Ints:
        """As in a Layout."""
        ends = np.cumsum(self.sizes, dtype=np.int64)
        return np.column_stack([ends - self.sizes, ends, self.sizes])

    def shaped(self, result: Any) -> Any:
        """Gives a result's rows the shape that these came in."""
        return result.reshape(self._shape + result.shape[1:])[()]


def _read_block(space: Space, labels: Any, values: Values, names: list[str], block: Any) -> Any:
    """An error is returned, so that the client can raise that of the first bad row."""
    try:
        return _read(space, labels, values | dict(zip(names, block, strict=True)))
    except (TypeError, ValueError) as error:
        return error


def _survey(read: Any, least: int, rate: float, block: Any) -> Any:
    if isinstance(found := read(block), Exception):
        return found
    (points, *_), _, labels = found
    return len(points), sample(points, least, rate), labels


def _post_blocks(scratch: Scratch, read: Any, route: Any, sizes: list[int], blocks: Any) -> Any:
    """Returns the receipts, or else the error of the first bad block, and that block's place."""
    parts = []
    for at, (found, size) in enumerate(zip(map(read, blocks), sizes, strict=True)):
        if isinstance(found, Exception):
            return found, at
        parts.append(found[0])
        if (length := len(parts[-1][0])) != size:
            raise RuntimeError(f"Dask gave {length} rows for a chunk that should have {size}")
    columns = parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))
    # A source may not give the same rows twice, so no attempt overwrites the files of another.
    return scratch.post(new_file(), route(columns))


class LazyRows(Rows):
    """Rows in Dask's blocks, which tasks read. `varying` is a frame, or arrays in like chunks."""

    is_lazy = True

    def __init__(
        self, space: Space, labels: Any, values: Values, varying: Values, chunks: Any
    ) -> None:
        """`chunks` are those that the rows came in, or None for a frame."""
        self._space, self.labels, self._chunks = space, labels, chunks
        self._values, self._names = values | dict.fromkeys(varying), list(varying)
        parts = [value.to_delayed() for value in varying.values()]
        parts = parts if chunks is None else [part.ravel() for part in parts]
        self._graph = {key: task for column in parts for key, task in column[0].dask.items()}
        self._blocks = [[part.key for part in block] for block in zip(*parts, strict=True)]
        self.sizes = [] if chunks is None else list(varying[self._names[0]].chunks[0])

    def _reader(self, extent: Floats | None) -> Any:
        """Whether whole numbers may be rounded depends on the extent of all the points."""
        labels = inputs.Labels.of(self.labels)._replace(
            extent=None if extent is None else (*extent,)
        )
        return partial(_read_block, self._space, labels.kept(), self._values, self._names)

    def _refuse(self, error: Exception, block: int) -> NoReturn:
        """A task has counted rows from the start of its block."""
        first = sum(self.sizes[:block])
        message = re.sub(r"(?<=[Rr]ow )\d+", lambda row: str(first + int(row[0])), str(error))
        raise type(error)(message) from None

    def survey(self, job: Job, least: int = 0, rate: float = 0) -> Floats:
        read = self._reader(np.repeat([-np.inf, np.inf], self._space.m))
        task = partial(_survey, read, math.ceil(2 * least / len(self._blocks)), rate)
        found = job.run("survey", [(task, block) for block in self._blocks], self._graph)
        self.sizes = []
        for at, survey in enumerate(found):
            if isinstance(survey, Exception):
                self._refuse(survey, at)
            self.sizes.append(survey[0])
            if survey[0] and inputs.Labels.of(self.labels).unit is None:
                self.labels = inputs.Labels.of(survey[2])._replace(extent=None).kept()
        # Every block must have the same share of its points in the sample.
        rate = min((len(some) / size for size, some, _ in found if size), default=0)
        counts = np.diff(np.round(rate * np.cumsum([0, *self.sizes]))).astype(int)
        return np.concatenate([each[1][:count] for each, count in zip(found, counts, strict=True)])

    def post(self, job: Job, route: Route, first: int = 0, extent: Floats | None = None) -> Mail:
        if not self.sizes:
            self.survey(job)
        read, step, starts = self._reader(extent), self._space.capacity, first + self.blocks()[:, 0]
        batches, calls = slices(np.array(self.sizes), step), []
        for begin, end in batches:
            send = partial(_routed, route, step, int(starts[begin]))
            task = partial(_post_blocks, job.scratch, read, send, self.sizes[begin:end])
            calls.append((task, self._blocks[begin:end]))
        receipts = job.run("route", calls, self._graph)
        for (begin, _), outcome in zip(batches, receipts, strict=True):
            if not isinstance(outcome, np.ndarray):
                self._refuse(outcome[0], begin + outcome[1])
        return job.scratch.sort(receipts, new_file())

    def shaped(self, result: Any) -> Any:
        if self._chunks is None or len(self._chunks) == 1:
            return result
        rest = result.chunks[1:]
        result = result.reshape(tuple(map(sum, self._chunks + rest)))
        return result.rechunk(self._chunks + rest, method="tasks")


def _is_frame(value: Any) -> bool:
    return hasattr(type(value), "to_dask_array")


def _is_lazy(value: Any) -> bool:
    """Other Dask collections, such as a frame's lazy number, are computed at once."""
    if inputs.is_xarray(value):
        return isinstance(value.data, da.Array) and value.ndim > 0
    return isinstance(value, da.Array) or (_is_frame(value) and getattr(value, "ndim", 0) > 0)


def _row_axes(name: str, value: Any) -> int:
    return (value.ndim if _is_lazy(value) else np.ndim(value)) - (name not in ("lat", "lon", "r"))


def _no_rows(name: str, value: Any) -> Any:
    """An xarray's labels, without its data."""
    return value[(slice(0),) * _row_axes(name, value)] if inputs.is_xarray(value) else 0


def _as_array(name: str, value: Any, labels: Any) -> tuple[Any, Any]:
    """A Dask array of known shape. What it lacks of the value's labels is dealt with here."""
    if _is_frame(value):
        if name not in ("lat", "lon", "r") and value.ndim == 2:
            labels = inputs.with_columns(value, name, inputs.Labels.of(labels)).kept()
        value = value.to_dask_array()
    elif not isinstance(value, da.Array):
        some = _no_rows(name, value) if _is_lazy(value) else value
        if name in ("lat", "lon"):
            plain = places(**{"lat": 0, "lon": 0, name: some})[name == "lon"]
        else:
            plain, labels = inputs.read(some, name, "lengths" if name == "r" else "points", labels)
        value = value.data if _is_lazy(value) else da.from_array(plain)
    return value.copy().compute_chunk_sizes() if np.isnan(value.size) else value, labels


def read_rows(space: Space, labels: Any, client: Any, values: Values) -> Rows:
    lazy = [name for name, value in values.items() if _is_lazy(value) and name != "r"]
    if not lazy:
        return Rows(space, labels, values)
    if "lat" in values:
        places(_no_rows("lat", values["lat"]), _no_rows("lon", values["lon"]))  # for their axes
    with dask.config.set({"scheduler": client} if client else {}):
        values = {
            n: v if _is_lazy(v) else dask.compute(v, traverse=False)[0] for n, v in values.items()
        }
        varying = {n: v for n, v in values.items() if _is_lazy(v) or _row_axes(n, v) > 0}
        if (
            len(varying) == 1
            and _is_frame(values[lazy[0]])
            and _row_axes(lazy[0], values[lazy[0]]) == 1
        ):
            return LazyRows(space, labels, values, varying, None)
        for name, value in varying.items():
            varying[name], labels = _as_array(name, value, labels)
    shapes = {name: array.shape[: _row_axes(name, array)] for name, array in varying.items()}
    shape = max((each for name, each in shapes.items() if name != "r"), key=len)
    for name, array in varying.items():
        row = () if name in ("lat", "lon", "r") else (space.m,)
        if array.shape[len(shapes[name]) :] != row:
            raise ValueError(
                f"{name} must consist of vectors of length {space.m} but has shape {array.shape}"
            )
        if name != "r" and shapes[name] not in ((), shape):
            raise ValueError(" but ".join(f"{n} has shape {a.shape}" for n, a in varying.items()))
        varying[name] = da.broadcast_to(array, shape + row)
    chunks = varying[lazy[0]].chunks[: len(shape)]
    flat = {name: array.reshape(-1, *array.shape[len(shape) :]) for name, array in varying.items()}
    rows = flat[lazy[0]].chunks[0]
    flat = {name: a.rechunk((rows, *a.shape[1:]), method="tasks") for name, a in flat.items()}
    return LazyRows(space, labels, values, flat, chunks)
