# The interface of every compiled module; see cpp/python. An index on the CPU and one on a PIM
# machine are the same type here.
# What takes `object` returns None to decline its arguments.

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._checks import Coordinates, Floats, Ints

simd: str
openmp: bool
sieve_levels: int

_Bytes = NDArray[np.uint8]
_Hits = tuple[Ints, Ints, Floats | None, int]

def default_workers() -> int: ...
def work() -> dict[str, int]: ...
def sieve(
    points: Coordinates, axes: Ints, splits: Floats, /
) -> tuple[list[int], Ints, Coordinates]: ...
def checksum(points: Coordinates, /) -> int: ...
def place_rows(out: NDArray[Any], rows: Ints, values: NDArray[Any], /) -> None: ...
def views(values: NDArray[Any], offsets: Ints, /) -> NDArray[np.object_]: ...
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
    parent: Ints,
    density: Ints,
    centres: Ints,
    min_density: float,
    machine: Machine | None,
    workers: int,
    /,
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
        chunk: int,
        host_words: int,
        seed: int,
        /,
    ) -> None: ...
    def words_stored(self) -> Ints: ...
    def phases(self, all_calls: bool, /) -> list[tuple[str, dict[str, Any]]]: ...

def build_tree(
    data: object,
    leafsize: object,
    alpha: object,
    period: Floats | None,
    machine: Machine | None,
    workers: object,
    share_data: bool,
    /,
) -> TreeEngine | None: ...
def load_tree(image: _Bytes, in_place: bool, workers: int, /) -> TreeEngine: ...
def build_rtree(
    lo: Coordinates, hi: Coordinates | None, machine: Machine | None, workers: int, /
) -> BoxEngine: ...
def load_rtree(image: _Bytes, in_place: bool, workers: int, /) -> BoxEngine: ...

class BoxEngine:
    def dims(self) -> int: ...
    def size(self) -> int: ...
    def image(self, workers: int, /) -> NDArray[np.uint64]: ...
    def query_box(self, lo: object, hi: object, workers: object, /) -> _Hits | None: ...
    def count_box(self, lo: object, hi: object, workers: object, /) -> int | Ints | None: ...
    def query(
        self,
        x: object,
        k: object,
        eps: object,
        p: object,
        bound: object,
        mask: object,
        strategy: object,
        workers: object,
        numpy_id: bool,
        sphere: float,
        /,
    ) -> tuple[Any, Any] | None: ...
    def query_radius(
        self,
        x: object,
        r: object,
        p: object,
        distances: object,
        sort: object,
        most: object,
        mask: object,
        workers: object,
        sphere: float,
        /,
    ) -> _Hits | None: ...

class TreeEngine(BoxEngine):
    issued: int
    data: Floats
    def on_machine(self) -> bool: ...
    def version(self) -> int: ...
    def ids(self) -> Ints: ...
    def points_by_id(self) -> Floats: ...
    def bounds(self) -> Floats: ...
    def points(self, ids: Ints, workers: int, /) -> Floats: ...
    def stats(self) -> dict[str, Any]: ...
    def validate(self) -> None: ...
    def insert(self, points: object, workers: object, /) -> Ints | None: ...
    def erase(self, ids: object, workers: object, /) -> int | None: ...
    def move(self, ids: object, points: object, workers: object, /) -> bool | None: ...
    def erase_points(self, points: object, workers: object, /) -> Ints | None: ...
    def erase_box(self, lo: Coordinates, hi: Coordinates, workers: int, /) -> Ints: ...
    def groups(self) -> list[int]: ...
    def leaf_search(self, x: Coordinates, workers: int, /) -> Ints: ...
    def settings(self) -> tuple[int, Floats]: ...
    def outline(self, with_points: bool, /) -> tuple[Ints, Floats, Ints, Ints, Ints, Floats]: ...
    def query_self(
        self,
        k: object,
        eps: object,
        p: object,
        bound: object,
        mask: object,
        strategy: object,
        workers: object,
        /,
    ) -> tuple[Floats, Ints] | None: ...
    def query_ball_point(
        self, x: object, r: object, p: object, eps: object, workers: object, lengths: object, /
    ) -> Any: ...
    def query_ball_tree(
        self, other: TreeEngine, r: object, p: object, eps: object, workers: object, /
    ) -> list[list[int]] | None: ...
    def query_pairs(
        self, r: object, p: object, eps: object, as_set: bool, workers: object, /
    ) -> Any: ...
    def count_within(
        self, other: TreeEngine, r: object, p: object, workers: object, /
    ) -> int | None: ...
    def pair_records(
        self, other: TreeEngine, r: float, p: float, objects: bool, workers: int, /
    ) -> Ints: ...
    def pair_columns(
        self, other: TreeEngine, r: float, p: float, objects: bool, workers: int, /
    ) -> tuple[NDArray[np.integer[Any]], NDArray[np.integer[Any]], Floats] | None: ...
    def count_pairs(
        self,
        other: TreeEngine,
        r: Coordinates,
        p: float,
        own: Coordinates | None,
        others: Coordinates | None,
        workers: int,
        /,
    ) -> NDArray[Any]: ...
    def log_kernel_sums(
        self,
        x: Coordinates,
        kernel: int,
        bandwidth: float,
        p: float,
        log_absolute: float,
        relative: float,
        weights: Coordinates,
        total_weight: float,
        nearest: Floats,
        workers: int,
        /,
    ) -> Floats: ...
    def node_weights(self, weights: Coordinates | None, /) -> Floats: ...
