"""Passes arrays between tasks through files, so that no worker has to hold them.

A task posts *parcels*, each a few arrays under an address, into files of its own. The receipts of
all the tasks are sorted by address into one more file. So the tasks that write and those that read
are linked by one small value, and not each to each.
"""

from __future__ import annotations

import contextlib
import errno
import itertools
import secrets
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Ints
from ._folder import Folder

Parcel = tuple[int, Sequence[Any]]  # an address, and arrays of which the first counts as its rows

_FILE_BYTES = 2**26  # about the most that a task holds before it writes
_READ_BYTES = 2**23  # of small parcels, which an object store is asked for together
_HEADER = struct.Struct("<8sqq")  # an array's type, rows, and columns or else 0
_ADDRESS, _FILE, _OFFSET, _BYTES, _ROWS = _RECEIPT = range(5)


def address(channel: int, number: int) -> int:
    """Each kind of parcel has a channel of its own. In channel 0 the address is the number."""
    return channel << 40 | number


def new_file() -> int:
    """The first of some numbers that no other task has."""
    return secrets.randbits(62)


def cuts(size: int, most: int) -> list[tuple[int, int]]:
    """Cuts so many rows evenly into the fewest runs of at most this length."""
    count = -(-size // most)
    return [(size * at // count, size * (at + 1) // count) for at in range(count)]


def slices(weights: Ints, most: int) -> list[tuple[int, int]]:
    """Cuts a sequence into runs that each weigh at most this much, or are a single item."""
    ends, edges = np.cumsum(weights), [0]
    while (at := edges[-1]) < len(weights):
        edges.append(max(at + 1, int(ends.searchsorted(ends[at] - weights[at] + most, "right"))))
    return list(itertools.pairwise(edges))


class Scratch:
    """The place for one call's files. Their names start with `stem`."""

    def __init__(self, folder: Folder, stem: str) -> None:
        self.folder, self.stem = folder, stem

    def create(self) -> None:
        self.folder.fs.makedirs(self.folder / self._inside(""), exist_ok=True)
        self.folder.write(self._inside("open"), [], self._inside(""))

    def mark_started(self) -> None:
        self.write(self._inside("started"), [])

    def has_started(self) -> bool:
        self.folder.fs.invalidate_cache(self.folder.path)
        return bool(self.folder.fs.exists(self.folder / self._inside("started")))

    def _inside(self, name: object) -> str:
        return f"{self.stem}.scratch/{name}"

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError as error:
            raise FileNotFoundError(
                errno.ENOENT,
                "a Dask worker cannot see the tree's folder, or files have been removed from it. "
                "Pass a folder= that the client and every worker can reach, instead of",
                self.folder.url,
            ) from error
        except OSError as error:
            reason = f"{error.strerror or error}, in the tree's folder"
            raise OSError(error.errno, reason, self.folder.url) from error

    def write(self, name: str, parts: Sequence[Any]) -> None:
        """Writes a file into the folder. It fails once the call's files are gone."""
        with self._explained():
            self.folder.fs.cat_file(self.folder / self._inside("open"))
            self.folder.write(name, parts, self._inside(""))

    def read(self, places: Ints) -> list[Any]:
        """Each row is a file's number, an offset and a size."""
        ranges = [
            (self._inside(file), start, start + size) for file, start, size in places.tolist()
        ]
        with self._explained():
            found = self.folder.read_ranges(ranges)
            if list(map(len, found)) != places[:, 2].tolist():
                raise OSError(errno.EIO, "a scratch file has been cut short")
        return found

    def post(self, file: int, parcels: Iterable[Parcel]) -> Ints:
        """Writes files whose numbers count up from `file`, and returns the receipts."""
        receipts, parts, size = [], list[Any](), 0
        for to, arrays in parcels:
            start = size
            for array in map(np.ascontiguousarray, arrays):
                columns = array.shape[1] if array.ndim > 1 else 0
                header = _HEADER.pack(array.dtype.str.encode(), len(array), columns)
                parts += header, array, bytes(-array.nbytes % 8)
                size += len(header) + array.nbytes + len(parts[-1])
            receipts.append((to, file, start, size - start, len(arrays[0])))
            if size >= _FILE_BYTES:
                self.write(self._inside(file), parts)
                file, parts, size = file + 1, [], 0
        if parts:
            self.write(self._inside(file), parts)
        return np.array(receipts, np.int64).reshape(-1, len(_RECEIPT))

    def sort(self, receipts: Sequence[Ints], file: int) -> Mail:
        table = np.concatenate([np.empty((0, len(_RECEIPT)), np.int64), *receipts])
        table = table[np.argsort(table[:, _ADDRESS], kind="stable")]
        if len(table):
            self.write(self._inside(file), [table])
        addresses, firsts = np.unique(table[:, _ADDRESS], return_index=True)
        rows = dict(
            zip(addresses.tolist(), np.add.reduceat(table[:, _ROWS], firsts).tolist(), strict=True)
        )
        places = itertools.pairwise([*firsts.tolist(), len(table)])
        return Mail(self, file, dict(zip(rows, places, strict=True)), rows)


def _unpacked(content: bytes) -> list[Any]:
    arrays, at = [], 0
    while at < len(content):
        kind, rows, columns = _HEADER.unpack_from(content, at)
        at += _HEADER.size
        array = np.frombuffer(content, kind.rstrip(b"\0").decode(), rows * (columns or 1), at)
        arrays.append(array.reshape(rows, columns) if columns else array)
        at += array.nbytes + -array.nbytes % 8
    return arrays


@dataclass(frozen=True, eq=False)
class Mail:
    """All that one round of tasks has posted. Parcels keep the order of their tasks."""

    scratch: Scratch
    file: int
    places: dict[int, tuple[int, int]]  # where each address's receipts begin and end
    rows: dict[int, int]  # by address

    def _receipts(self, to: int) -> Ints:
        begin, end = (8 * len(_RECEIPT) * row for row in self.places.get(to, (0, 0)))
        content = self.scratch.read(np.array([[self.file, begin, end - begin]]))[0] if end else b""
        return np.frombuffer(content, np.int64).reshape(-1, len(_RECEIPT))

    def _opened(self, receipts: Ints) -> Iterator[list[Any]]:
        for begin, end in slices(receipts[:, _BYTES], _READ_BYTES):
            yield from map(_unpacked, self.scratch.read(receipts[begin:end, _FILE:_ROWS]))

    def parcels(self, to: int) -> Iterator[list[Any]]:
        return self._opened(self._receipts(to))

    def joined(self, to: int, begin: int = 0, end: int | None = None) -> list[Any]:
        """Some rows of all the parcels for an address, which must have any."""
        receipts, end = self._receipts(to), self.rows[to] if end is None else end
        starts = np.cumsum(receipts[:, _ROWS]) - receipts[:, _ROWS]
        wanted = (starts < end) & (starts + receipts[:, _ROWS] > begin)
        columns = zip(*self._opened(receipts[wanted]), strict=True)
        skipped = starts[wanted][0]
        return [np.concatenate(column)[begin - skipped : end - skipped] for column in columns]
