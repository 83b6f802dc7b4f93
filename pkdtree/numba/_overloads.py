"""The compiled forms of the public functions, and of `len(tree)`, `tree.n` and `tree.m`.

Numba calls an overload with the types of the arguments, and compiles the function that it returns.
It wants the two to have the same parameters, annotations included.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import TypingError, types
from numba.extending import overload, overload_attribute

from . import _functions as public
from ._table import borrow, checked, engine, on_stack
from ._types import TREE, TreeType

_REAL = types.Integer | types.Float | types.Boolean


def _present(kind: Any) -> Any:
    """A value that may be None is accepted, and raises TypeError when it is."""
    return kind.type if isinstance(kind, types.Optional) else kind


def _is_vector(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 1


def _is_contiguous(array: Any) -> bool:
    return bool(array.layout in "CF" and array.aligned)


def _require_types(tree: Any, **numbers: Any) -> None:
    if tree != TREE:
        raise TypingError(f"tree must be a pkdtree.KDTree, not {tree}")
    for name, kind in numbers.items():
        # An argument that was left out arrives as its default.
        if not isinstance(_present(kind), _REAL | types.Omitted | float):
            raise TypingError(f"{name} must be a number, not {kind}")


def _coordinates(point: Any) -> Any:
    """In compiled code, the point as a tuple or as a contiguous array of float64."""
    raise NotImplementedError


@overload(_coordinates)
def _compile_coordinates(point: Any) -> Any:
    is_tuple = isinstance(point, types.BaseTuple)
    items = list(point) if is_tuple else [point.dtype] if _is_vector(point) else [None]
    if not all(isinstance(item, _REAL) for item in items):
        raise TypingError(f"point must be a 1-D array or a tuple of real numbers, not {point}")

    def as_given(point: Any) -> Any:
        return point

    def converted(point: Any) -> Any:
        return point.astype(np.float64)

    ready = is_tuple or (point.dtype == types.float64 and _is_contiguous(point))
    return as_given if ready else converted


@overload(public.nearest)
def _compile_nearest(tree: Any, point: Any, p: Any = 2.0) -> Any:
    _require_types(tree, p=p)

    def nearest(tree: Any, point: Any, p: Any = 2.0) -> Any:
        handle, distance, found = borrow(tree), on_stack(0.0), on_stack(np.int64(0))
        arguments = _coordinates(point), len(point), p, distance, 1, found, 1
        checked(handle, engine.nearest(handle, arguments))
        return distance[0], found[0]

    return nearest


@overload(public.k_nearest)
def _compile_k_nearest(tree: Any, point: Any, distances: Any, ids: Any, p: Any = 2.0) -> Any:
    _require_types(tree, p=p)
    for name, array, item in ("distances", distances, types.float64), ("ids", ids, types.int64):
        if not (_is_vector(array) and array.dtype == item and array.mutable):
            raise TypingError(f"{name} must be a writable 1-D array of {item}, not {array}")

    def in_place(tree: Any, point: Any, distances: Any, ids: Any, p: Any = 2.0) -> Any:
        handle = borrow(tree)
        arguments = _coordinates(point), len(point), p, distances, len(distances), ids, len(ids)
        return checked(handle, engine.nearest(handle, arguments))

    def through_copies(tree: Any, point: Any, distances: Any, ids: Any, p: Any = 2.0) -> Any:
        own_distances, own_ids = np.empty(len(distances)), np.empty(len(ids), np.int64)
        count = public.k_nearest(tree, point, own_distances, own_ids, p)
        for i in range(len(ids)):
            distances[i], ids[i] = own_distances[i], own_ids[i]
        return count

    return in_place if _is_contiguous(distances) and _is_contiguous(ids) else through_copies


@overload(public.within)
def _compile_within(tree: Any, point: Any, r: Any, p: Any = 2.0) -> Any:
    _require_types(tree, r=r, p=p)

    def within(tree: Any, point: Any, r: Any, p: Any = 2.0) -> Any:
        handle = borrow(tree)
        count = checked(handle, engine.within(handle, (_coordinates(point), len(point), p, r)))
        ids = np.empty(count, np.int64)
        engine.take_hits(handle, (ids,))
        return ids

    return within


@overload(public.insert)
def _compile_insert(tree: Any, point: Any) -> Any:
    _require_types(tree)

    def insert(tree: Any, point: Any) -> Any:
        handle = borrow(tree)
        return checked(handle, engine.insert(handle, (_coordinates(point), len(point))))

    return insert


@overload(public.delete)
def _compile_delete(tree: Any, id: Any) -> Any:
    _require_types(tree)
    if not isinstance(_present(id), types.Integer):
        raise TypingError(f"id must be an integer, not {id}")

    def delete(tree: Any, id: Any) -> Any:
        handle = borrow(tree)
        return checked(handle, engine.erase(handle, (id,))) == 1

    return delete


@overload(len)
def _compile_len(tree: Any) -> Any:
    def size(tree: Any) -> Any:
        return engine.size(borrow(tree), ())

    return size if tree == TREE else None


@overload_attribute(TreeType, "n")
def _compile_n(tree: Any) -> Any:
    def issued(tree: Any) -> Any:
        return engine.issued(borrow(tree), ())

    return issued


@overload_attribute(TreeType, "m")
def _compile_m(tree: Any) -> Any:
    def dims(tree: Any) -> Any:
        return engine.dims(borrow(tree), ())

    return dims
