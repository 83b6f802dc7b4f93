# The interface of every compiled module; see cpp/python. An index on the CPU and one on a PIM
# machine are the same type here.

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from ._types import Coordinates, Floats, Ints

simd: str
openmp: bool
sieve_levels: int

_Bytes = NDArray[np.uint8]
_Hits = tuple[Ints, Ints, Floats | None, int]
_Mask = NDArray[np.bool_] | None
_Radii = float | Coordinates

def default_workers() -> int: ...
def sieve(
    points: Coordinates, axes: Ints, splits: Floats, /
) -> tuple[list[int], Ints, Coordinates]: ...
def checksum(points: Coordinates, /) -> int: ...
def place_rows(out: NDArray[Any], rows: Ints, values: NDArray[Any], /) -> None: ...
def views(values: NDArray[Any], offsets: Ints, /) -> NDArray[np.object_]: ...
def before_fork() -> None: ...
def after_fork_in_child() -> None: ...
def dbscan(
    x: Coordinates,
    eps: float,
    as_reported: bool,
    min_samples: float,
    p: float,
    weights: Coordinates,
    period: Floats | None,
    machine: Machine | None,
    workers: int,
    /,
) -> tuple[Ints, Ints]: ...
def spanning_tree(
    x: Coordinates,
    min_samples: int,
    p: float,
    period: Floats | None,
    blank: Ints,
    chords: Chords,
    workers: int,
) -> tuple[Ints, Floats]: ...
def dendrogram(
    x: Coordinates,
    min_samples: int,
    p: float,
    period: Floats | None,
    blank: Ints,
    chords: Chords,
    alpha: float,
    machine: Machine | None,
    workers: int,
) -> Ints: ...
def check_dendrogram(merges: Ints) -> None: ...
def cut_dendrogram(merges: Ints, height: float, min_size: int, workers: int) -> Ints: ...
def select_clusters(merges: Ints, selection: Selection, workers: int) -> tuple[Ints, Floats]: ...
def condensed_tree(merges: Ints, selection: Selection) -> tuple[Floats, Floats]: ...
def medoids(
    x: Coordinates,
    offsets: Ints,
    weights: Floats,
    p: float,
    period: Floats | None,
    chords: Chords,
    workers: int,
) -> Ints: ...
def squared_distances(points: NDArray[Any], queries: NDArray[Any], ids: Ints) -> NDArray[Any]: ...
def unit_rows(x: Coordinates, workers: int) -> Floats: ...
def unit_vectors(places: Coordinates, degrees: bool, workers: int) -> Floats: ...
def rank_perpendicular_by_id(
    tree: TreeEngine,
    x: Coordinates,
    own: bool,
    chords: Chords,
    distances: Floats,
    ids: Ints,
    workers: int,
) -> None: ...
def settle_hits(
    offsets: Ints, ids: Ints, distances: Floats, blank: Ints, sorted_by_cosine: bool, own: bool
) -> None: ...
def take_rows(table: NDArray[Any], rows: Ints, workers: int) -> NDArray[Any]: ...
def choose_centers(
    density: Ints, delta: Floats, min_density: float, min_delta: float, count: int, workers: int
) -> Ints: ...
def decision_graph(
    x: Coordinates, d_cut: float, period: Floats | None, machine: Machine | None, workers: int, /
) -> tuple[Ints, Ints, Floats]: ...
def label_peaks(
    parent: Ints,
    density: Ints,
    centers: Ints,
    min_density: float,
    machine: Machine | None,
    workers: int,
    /,
) -> Ints: ...
def neighbor_list(
    points: Coordinates,
    cutoff: _Radii,
    cell: Coordinates | None,
    periodic: NDArray[np.bool_],
    half: bool,
    sort: bool,
    workers: int,
) -> tuple[Ints, Ints, NDArray[np.int32], Floats, Floats]: ...
def pair_vectors(
    points: Floats,
    cell: Coordinates | None,
    i: Ints,
    j: Ints,
    shifts: NDArray[np.int32],
    workers: int,
) -> Floats: ...

class WeightedNorm:
    def __init__(self, p: float, unscales: Floats, weights: Floats, divides: bool, /) -> None: ...

class Mahalanobis:
    def __init__(self, matrix: Floats, error: float, /) -> None: ...

class Chords:
    def __init__(self, kind: int, dims: int, /) -> None: ...
    def distances(self, chords: Coordinates, workers: int) -> Floats: ...
    def reaches(self, radii: Coordinates, workers: int) -> Floats: ...

class Selection:
    def __init__(
        self,
        min_cluster_size: int,
        max_cluster_size: int,
        epsilon: float,
        leaves: bool,
        allow_single_cluster: bool,
    ) -> None: ...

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

progress_callback: ContextVar[Callable[[str, int, int], object]]

def enter_default_float_mode() -> int: ...
def restore_float_mode(mode: int) -> None: ...
def build_tree(
    data: Coordinates,
    leaf_size: int,
    alpha: float,
    period: Floats | None,
    machine: Machine | None,
    workers: int,
) -> TreeEngine: ...
def load_tree(image: _Bytes, in_place: bool, workers: int) -> TreeEngine: ...
def open_sphere_image(image: _Bytes) -> tuple[float, _Bytes]: ...
def build_rtree(
    lo: Coordinates, hi: Coordinates | None, machine: Machine | None, workers: int
) -> RTreeEngine: ...
def load_rtree(image: _Bytes, in_place: bool, workers: int) -> RTreeEngine: ...

class RTreeEngine:
    def dims(self) -> int: ...
    def size(self) -> int: ...
    def image(self, workers: int) -> NDArray[np.uint64]: ...
    def query_box(self, lo: Coordinates, hi: Coordinates, workers: int) -> _Hits: ...
    def count_box(self, lo: Coordinates, hi: Coordinates, workers: int) -> int | Ints: ...
    def query(
        self,
        x: Coordinates,
        hi: Coordinates | None,
        k: int | Ints,
        upper_bound: float,
        workers: int,
    ) -> tuple[Any, Any]: ...
    def query_radius(
        self,
        x: Coordinates,
        hi: Coordinates | None,
        r: _Radii,
        return_distance: bool,
        sort: bool,
        workers: int,
    ) -> _Hits: ...

class TreeEngine:
    issued: int
    def dims(self) -> int: ...
    def size(self) -> int: ...
    def image(self, workers: int) -> NDArray[np.uint64]: ...
    def sphere_image(self, radius: float, workers: int) -> NDArray[np.uint64]: ...
    def on_machine(self) -> bool: ...
    def version(self) -> int: ...
    def ids(self) -> Ints: ...
    def points_by_id(self) -> Floats: ...
    def bounds(self) -> Floats: ...
    def points(self, ids: Ints, workers: int) -> Floats: ...
    def settings(self) -> tuple[int, Floats]: ...
    def outline(self, with_points: bool) -> tuple[Ints, Floats, Ints, Ints, Ints, Floats]: ...
    def stats(self) -> dict[str, Any]: ...
    def validate(self) -> None: ...
    def groups(self) -> list[int]: ...
    def open_to_numba(self) -> tuple[int, int]: ...
    @staticmethod
    def numba_interface() -> tuple[dict[str, tuple[str, ...]], dict[int, type[Exception]]]: ...
    def principal_axes(
        self, x: Coordinates | None, k: int, r: float, workers: int
    ) -> tuple[Ints, Floats, Floats, Floats]: ...
    def insert(self, points: Coordinates, workers: int) -> Ints: ...
    def erase(self, ids: Ints, workers: int) -> int: ...
    def move(self, ids: Ints, points: Coordinates, workers: int) -> None: ...
    def erase_points(self, points: Coordinates, workers: int) -> Ints: ...
    def erase_box(self, lo: Coordinates, hi: Coordinates, workers: int) -> Ints: ...
    def query(
        self,
        x: Coordinates,
        k: int | Ints,
        eps: float = ...,
        p: float = ...,
        upper_bound: float = ...,
        mask: _Mask = ...,
        strategy: int = ...,
        workers: int = ...,
        numpy_id: bool = ...,
        sphere: float = ...,
    ) -> tuple[Any, Any]: ...
    def query_self(
        self,
        k: int | Ints,
        eps: float = ...,
        p: float = ...,
        upper_bound: float = ...,
        mask: _Mask = ...,
        strategy: int = ...,
        workers: int = ...,
        sphere: float = ...,
    ) -> tuple[Floats, Ints]: ...
    def query_radius(
        self,
        x: Coordinates,
        r: _Radii,
        p: float = ...,
        return_distance: bool = ...,
        sort: bool = ...,
        max_neighbors: int = ...,
        mask: _Mask = ...,
        workers: int = ...,
        sphere: float = ...,
    ) -> _Hits: ...
    def radius_lists(self, x: Coordinates, r: _Radii, p: float, workers: int) -> Any: ...
    def radius_counts(self, x: Coordinates, r: _Radii, p: float, workers: int) -> Any: ...
    def query_box(self, lo: Coordinates, hi: Coordinates, workers: int) -> _Hits: ...
    def count_box(self, lo: Coordinates, hi: Coordinates, workers: int) -> int | Ints: ...
    def log_kernel_sums(
        self,
        x: Coordinates,
        kernel: int,
        bandwidth: float,
        p: float,
        chords: Chords,
        log_absolute: float,
        relative: float,
        weights: Coordinates,
        total_weight: float,
        nearest: Floats,
        workers: int,
    ) -> Floats: ...
    def leaf_search(self, x: Coordinates, workers: int) -> Ints: ...
    def query_ball_tree(
        self, other: TreeEngine, r: float, p: float, workers: int
    ) -> list[list[int]]: ...
    def query_pairs(
        self, r: float, eps: float, p: float, as_set: bool, workers: int, sphere: float = ...
    ) -> Any: ...
    def pair_records(
        self, other: TreeEngine, r: float, p: float, objects: bool, workers: int
    ) -> Ints: ...
    def pair_columns(
        self, other: TreeEngine, r: float, p: float, objects: bool, workers: int
    ) -> tuple[NDArray[np.integer[Any]], NDArray[np.integer[Any]], Floats] | None: ...
    @overload
    def count_pairs(self, other: TreeEngine, r: float, p: float, workers: int) -> int: ...
    @overload
    def count_pairs(self, other: TreeEngine, r: Coordinates, p: float, workers: int) -> Ints: ...
    def weigh_pairs(
        self,
        other: TreeEngine,
        r: Coordinates,
        p: float,
        own_weights: Coordinates | None,
        other_weights: Coordinates | None,
        workers: int,
    ) -> Floats: ...
    def node_weights(self, weights: Coordinates | None) -> Floats: ...
