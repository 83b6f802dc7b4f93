"""Takes answers from the tiles that found them to the chunks of a result."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._engine import core
from .._types import Ints
from ._mail import Mail, Parcel, address, slices

PIECE_BYTES = 96 * 2**20  # of the results that one task finds
_FIRST_CHANNEL = 8  # From here up, each field has one.


class Field(NamedTuple):
    """One array of a result."""

    dtype: type[np.generic]
    shape: tuple[int, ...] = ()  # of a row
    is_sum: bool = False  # Otherwise a later value replaces an earlier one.


class Results:
    """`blocks` is as in a Layout. They travel in batches, or small ones would need many parcels."""

    def __init__(self, blocks: Ints, *fields: Field) -> None:
        self.fields = fields
        self.row_bytes = sum(8 * math.prod(field.shape) for field in fields)
        self.most_rows = max(1, PIECE_BYTES // self.row_bytes)
        self.blocks = blocks if len(blocks) else np.zeros((1, 3), np.int64)
        self.batches = slices(np.diff(np.r_[self.blocks[0, 0], self.blocks[:, 1]]), self.most_rows)
        self._starts = self.blocks[[first for first, _ in self.batches], 0]

    def parcels(self, places: Any, *values: Any) -> Iterator[Parcel]:
        """`places` are ascending ids or row numbers, and each field has a value for each."""
        cuts = np.r_[np.searchsorted(places, self._starts), len(places)]
        for batch in np.flatnonzero(np.diff(cuts)).tolist():
            rows = slice(cuts[batch], cuts[batch + 1])
            for field, value in enumerate(values):
                flat = value[rows].reshape(rows.stop - rows.start, -1)
                yield address(_FIRST_CHANNEL + field, batch), (places[rows], flat)

    def gather(self, field: int, batch: int, *posted: Mail) -> Any:
        dtype, shape, is_sum = self.fields[field]
        blocks = self.blocks[slice(*self.batches[batch])]
        start, end, live = blocks[0, 0], blocks[-1, 1], blocks[:, 2].sum()
        to, ranks = address(_FIRST_CHANNEL + field, batch), None
        if live < end - start:  # A deleted id has no row. The first round has answered all others.
            present = np.zeros(end - start, bool)
            for places, _ in posted[0].parcels(to):
                present[places - start] = True
            ranks = present.cumsum(dtype=np.int64) - 1
        out = (np.zeros if is_sum else np.empty)((live, *shape), dtype)
        for mail in posted:
            for places, values in mail.parcels(to):
                rows = np.subtract(places, start, dtype=np.int64)
                if is_sum:
                    out[rows] += values[:, 0]
                else:
                    core.place_rows(out, rows if ranks is None else ranks[rows], values)
        return out
