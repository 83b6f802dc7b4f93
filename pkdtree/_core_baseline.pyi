# The interface of every compiled engine; see cpp/python.

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._checks import Coordinates, Floats, Ints

simd: str
openmp: bool
pim_leafsize: int

_Bytes = NDArray[np.uint8]
_Hits = tuple[Ints, Ints, Floats | None]

def default_workers() -> int: ...
def set_main_thread(ident: int, /) -> None: ...
def dbscan(
    x: Coordinates,
    eps: float,
    min_samples: float,
    p: float,
    weights: Coordinates,
    machine: Machine | None,
    workers: int,
    /,
) -> tuple[Ints, _Bytes]: ...
def decision_graph(
    x: Coordinates, d_cut: float, machine: Machine | None, workers: int, /
) -> tuple[Ints, Ints, Floats]: ...
def label_peaks(
    parent: Ints, density: Ints, centres: Ints, min_density: float, workers: int, /
) -> Ints: ...

class Machine:
    def __init__(
        self,
        modules: int,
        words: int,
        subtree: bool,
        cached_groups: int,
        push_pull: bool,
        exact_counters: bool,
        seed: int,
        /,
    ) -> None: ...
    def words_stored(self) -> Ints: ...
    def total(self) -> tuple[Any, ...]: ...

# These are used through _rtree.py and _pim_engine.py alone.
RTree: Any
PimTree: Any
PimRTree: Any

class Tree:
    def __init__(
        self, data: Coordinates, leafsize: int, alpha: float, period: Floats, workers: int, /
    ) -> None: ...
    def dims(self) -> int: ...
    def size(self) -> int: ...
    def issued(self) -> int: ...
    def version(self) -> int: ...
    def ids(self) -> Ints: ...
    def data(self) -> Floats: ...
    def bounds(self) -> Floats: ...
    def points(self, ids: Ints, workers: int, /) -> Floats: ...
    def stats(self) -> dict[str, Any]: ...
    def validate(self) -> None: ...
    def insert(self, points: Coordinates, workers: int, /) -> int: ...
    def erase(self, ids: Ints, workers: int, /) -> int: ...
    def erase_points(self, points: Coordinates, workers: int, /) -> Ints: ...
    def erase_box(self, lo: Coordinates, hi: Coordinates, workers: int, /) -> Ints: ...
    @staticmethod
    def load(image: _Bytes, in_place: bool, workers: int, /) -> Tree: ...
    def image(self, workers: int, /) -> NDArray[np.uint64]: ...
    def settings(self) -> tuple[int, Floats]: ...
    def outline(self, with_points: bool, /) -> tuple[Ints, Floats, Ints, Ints, Ints, Floats]: ...
    def query(
        self,
        x: Coordinates | None,
        k: int,
        ranks: Ints,
        eps: float,
        p: float,
        bound: float,
        mask: _Bytes | None,
        strategy: int,
        workers: int,
        /,
    ) -> tuple[Floats, Ints]: ...
    def query_one(
        self, x: object, k: object, eps: object, p: object, bound: object, numpy_id: bool, /
    ) -> tuple[Any, Any] | None: ...
    def query_radius(
        self,
        x: Coordinates,
        r: Coordinates,
        p: float,
        distances: bool,
        sort: bool,
        most: int,
        mask: _Bytes | None,
        workers: int,
        /,
    ) -> _Hits: ...
    def ball_lists(
        self, x: Coordinates, r: Coordinates, p: float, workers: int, /
    ) -> list[list[int]]: ...
    def count_radius(self, x: Coordinates, r: Coordinates, p: float, workers: int, /) -> Ints: ...
    def pair_lists(self, other: Tree, r: float, p: float, workers: int, /) -> list[list[int]]: ...
    def pair_records(
        self, other: Tree, r: float, p: float, distances: bool, extra: int, workers: int, /
    ) -> Ints: ...
    def pair_columns(
        self, other: Tree, r: float, p: float, extra: int, workers: int, /
    ) -> tuple[NDArray[np.int32], NDArray[np.int32], Floats] | None: ...
    def count_pairs(
        self,
        other: Tree,
        r: Coordinates,
        p: float,
        own: Coordinates | None,
        others: Coordinates | None,
        workers: int,
        /,
    ) -> NDArray[Any]: ...
    def node_weights(self, weights: Coordinates | None, /) -> Floats: ...
    def query_box(self, lo: Coordinates, hi: Coordinates, workers: int, /) -> _Hits: ...
    def count_box(self, lo: Coordinates, hi: Coordinates, workers: int, /) -> Ints: ...
