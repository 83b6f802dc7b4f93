"""Sends rows to partitions.

A *site* is the partitions that one worker holds. A *parcel* is what one batch of rows has for one
site, by partition. Tasks pass parcels, so their number does not follow that of the partitions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _input as inputs
from .._engine import core
from .._hits import rows_of
from .._rtree import RTree
from .._types import Coordinates, Floats, Ints
from ._merging import Answers
from ._partition import Partition, Piece, id_type
from ._skeleton import Skeleton, sample

Blocks = list[tuple[Any, int]]  # each with the checksum of its survey
Parcel = dict[int, Any]
Parcels = dict[int, Parcel]  # by site
Held = dict[int, tuple[Any, Any]]  # a site's partitions: the layer and the changes of each


def _reach(radii: Floats, p: float) -> Floats:
    """The margin covers rounding and underflow."""
    reach: Floats = radii * (1 + 1e-9) + 1e-300 ** (1 / p if p < np.inf else 1)
    return reach


@dataclass(frozen=True)
class Atlas:
    """Where the partitions are: all that routing needs."""

    skeleton: Skeleton
    sites: dict[int, int]
    bounds: Floats  # a row for each of those partitions; NaN for an empty one

    def by_site(self) -> dict[int, list[int]]:
        return {site: list(parcel) for site, parcel in self.parcels(self.sites).items()}

    def parcels(self, contents: Parcel) -> Parcels:
        found: Parcels = {}
        for slot, item in contents.items():
            found.setdefault(self.sites[slot], {})[slot] = item
        return found

    def _meeting(self, lo: Coordinates, hi: Coordinates) -> dict[int, Ints]:
        hits = RTree.from_bounds(self.bounds).query_box(lo, hi, workers=1)
        order = np.argsort(hits.indices, kind="stable")
        places, starts = np.unique(hits.indices[order], return_index=True)
        return dict(zip(places.tolist(), np.split(rows_of(hits)[order], starts[1:]), strict=False))

    def meeting(self, lo: Coordinates, hi: Coordinates) -> dict[int, Ints]:
        """The boxes that meet each partition's."""
        slots = list(self.sites)
        return {slots[place]: rows for place, rows in self._meeting(lo, hi).items()}

    def reached(self, points: Coordinates, radii: Floats, p: float) -> dict[int, Ints]:
        """The balls that reach each partition."""
        reach, slots, found = _reach(radii, p), list(self.sites), {}
        lo, hi = (np.nextafter(points + side * reach[:, None], side * np.inf) for side in (-1, 1))
        for place, rows in self._meeting(lo, hi).items():
            gaps = np.clip(points[rows], *self.bounds[place].reshape(2, -1)) - points[rows]
            with np.errstate(over="ignore"):
                least = np.linalg.norm(gaps, p, axis=1)
            if len(near := rows[(least <= reach[rows]) | np.isinf(least)]):
                found[slots[place]] = near
        return found


class Survey(NamedTuple):
    size: int
    fault: tuple[str, Any] | None  # what is wrong, and in which row
    sample: Any = None
    checksum: int = 0


def survey(block: Any, name: str, samples: int) -> Survey:
    if np.ma.is_masked(block):
        row = np.ma.getmaskarray(block).any(axis=1).argmax()
        return Survey(len(block), ("has masked entries", row))
    points = inputs.real_array(block, name, keep_float32=True)
    if name in ("dask_array", "points") and block.dtype.kind in "iu":
        # One block does not show the spread, so this refuses only whole numbers that would merge.
        everywhere = (-np.inf,) * block.shape[1] + (np.inf,) * block.shape[1]
        inputs.read(block, name, "stored points", inputs.Labels(extent=everywhere).kept())
    corners = name == "lo and hi"
    good = points == points if corners else np.isfinite(points)
    if not good.all():
        fault = "must not be NaN" if corners else "must be finite"
        return Survey(len(block), (fault, good.all(axis=1).argmin()))
    return Survey(len(block), None, sample(points, samples), core.checksum(points))


def _rows(blocks: Blocks) -> Coordinates:
    arrays = [inputs.real_array(block, "x", keep_float32=True) for block, _ in blocks]
    if [core.checksum(array) for array in arrays] != [checksum for _, checksum in blocks]:
        raise RuntimeError(
            "Dask had to compute a block of points again, and it came out differently: its source "
            "has changed, or does not always give the same rows in the same order"
        )
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def route_new(blocks: Blocks, starts: list[int], atlas: Atlas) -> Parcels:
    pieces: dict[int, list[Piece]] = {}
    for block, start in zip(blocks, starts, strict=True):
        given = _rows([block])
        for slot, (rows, points) in atlas.skeleton.sieve(given).items():
            ids = np.add(rows, start, dtype=id_type(start + len(given)), casting="unsafe")
            pieces.setdefault(slot, []).append((ids, points))
    return atlas.parcels(pieces)


def pieces_for(slot: int, parcels: list[Parcel]) -> list[Piece]:
    return [piece for parcel in parcels for piece in parcel.get(slot, [])]


def route_home(blocks: Blocks, atlas: Atlas) -> Parcels:
    return atlas.parcels(atlas.skeleton.sieve(_rows(blocks)))


def nearest_at_home(
    held: Held, parcel: Parcel, skeleton: Skeleton, k: int, options: dict[str, Any]
) -> Answers:
    """Each answer ends with the queries whose k-th distance may reach another partition."""
    answers: Answers = []
    for slot, (rows, points) in parcel.items():
        distances, ids = Partition(*held[slot]).nearest(points, k, options)
        radii = np.minimum(distances[:, -1], options["distance_upper_bound"])
        near = skeleton.near_a_cut(slot, points, _reach(radii, options["p"]))
        answers.append((rows, (distances, ids, (slot, rows[near], points[near], radii[near]))))
    return answers


def route_onward(home: list[Answers], atlas: Atlas, p: float) -> Parcels:
    unsure = [found[2] for answers in home for _, found in answers]
    if not unsure:
        return {}
    slots, *columns = zip(*unsure, strict=True)
    rows, points, radii = map(np.concatenate, columns)
    # A slot has a bit for each level of the skeleton, so it may not fit in an array of integers.
    places = {slot: place for place, slot in enumerate(atlas.sites)}
    homes = np.repeat([places[slot] for slot in slots], [len(part) for part in columns[0]])
    reached = {
        slot: at[homes[at] != places[slot]] for slot, at in atlas.reached(points, radii, p).items()
    }
    return atlas.parcels({slot: (rows[at], points[at]) for slot, at in reached.items() if len(at)})


def route_balls(blocks: Blocks, radii: Floats, atlas: Atlas, p: float) -> Parcels:
    points = _rows(blocks)
    return atlas.parcels(
        {
            slot: (rows, points[rows], radii[rows])
            for slot, rows in atlas.reached(points, radii, p).items()
        }
    )


def route_boxes(blocks: Blocks, atlas: Atlas) -> Parcels:
    lo, hi = np.hsplit(_rows(blocks), 2)
    return atlas.parcels(
        {slot: (rows, lo[rows], hi[rows]) for slot, rows in atlas.meeting(lo, hi).items()}
    )


def ask(held: Held, parcel: Parcel, method: Any, *options: Any) -> Answers:
    return [
        (rows, method(Partition(*held[slot]), *columns, *options))
        for slot, (rows, *columns) in parcel.items()
    ]
